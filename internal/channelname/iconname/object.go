package iconname

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

type filterObject struct {
	Event   string    `json:"event"`
	Addr    string    `json:"addr"`
	Indexed []*scalar `json:"indexed"`
	Data    []*scalar `json:"data"`
}

// FromObject returns the canonical name of a channel that a frame gives as a JSON object.
func FromObject(raw json.RawMessage) (string, error) {
	var object struct {
		Source     string          `json:"source"`
		Data       json.RawMessage `json:"data"`
		FromHeight scalar          `json:"from_height"`
	}
	if err := decodeStrictly(raw, &object); err != nil {
		return "", fmt.Errorf(`an icon channel's name is {"source":"block"|"event","data":filters,"from_height":42}: %w`, err)
	}
	list := object.Data
	switch {
	case len(list) == 0:
		list = []byte("[]")
	case list[0] == '{':
		list = fmt.Appendf(nil, "[%s]", list)
	}
	var objects []filterObject
	if err := decodeStrictly(list, &objects); err != nil {
		return "", fmt.Errorf(`an icon channel's data is a filter {"event","addr","indexed","data"} or a list of them: %w`, err)
	}
	filters := make([]Filter, len(objects))
	for i, o := range objects {
		filters[i] = Filter{Event: o.Event, Addr: o.Addr, Indexed: texts(o.Indexed), Data: texts(o.Data)}
	}
	n, err := newName(object.Source, filters, string(object.FromHeight))
	if err != nil {
		return "", err
	}
	return n.String(), nil
}

func decodeStrictly(raw []byte, v any) error {
	d := json.NewDecoder(bytes.NewReader(raw))
	d.DisallowUnknownFields()
	err := d.Decode(v)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok { // Its message names Go types, which mean nothing to a client.
		return errors.New(strings.TrimSuffix("unexpected "+e.Value+" in "+e.Field, " in "))
	}
	return err
}

// A scalar is the text of a JSON string, number or boolean, with every digit kept.
type scalar string

func (s *scalar) UnmarshalJSON(raw []byte) error {
	switch raw[0] {
	case '"', 'n': // a string or null
		return json.Unmarshal(raw, (*string)(s))
	case '{', '[':
		return errors.New("a value must be a string, a number, a boolean or null")
	}
	*s = scalar(raw)
	return nil
}

func texts(values []*scalar) []*string {
	out := make([]*string, len(values))
	for i, v := range values {
		out[i] = (*string)(v)
	}
	return out
}
