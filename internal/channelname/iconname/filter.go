package iconname

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"
)

// A Filter selects event logs. Its JSON is what an ICON node expects in a request.
type Filter struct {
	Event string `json:"event"`
	Addr  string `json:"addr,omitempty"`
	// Indexed and Data are positional and in the node's notation; nil matches any
	// value. The signature's types apply to Indexed, then to Data.
	Indexed []*string `json:"indexed,omitempty"`
	Data    []*string `json:"data,omitempty"`

	types []Type // of the signature's parameters; set by normalize
}

const anyValue = "null"

// set stores one parameter of a channel's name. The value is still percent-encoded.
func (f *Filter) set(key, value string) error {
	var err error
	switch key {
	case "event":
		f.Event, err = url.PathUnescape(value)
	case "addr":
		if value == "" {
			return errors.New("addr is empty; give a contract's address, or leave it out for any contract")
		}
		f.Addr, err = url.PathUnescape(value)
	case "indexed":
		f.Indexed, err = splitValues(value)
	case "data":
		f.Data, err = splitValues(value)
	default:
		return fmt.Errorf("an icon channel has no parameter %.80q; there are event, addr, indexed, data and from_height", key)
	}
	if err != nil {
		return fmt.Errorf("%s: %w; write a percent sign as %%25", key, err)
	}
	return nil
}

func splitValues(list string) ([]*string, error) {
	var values []*string
	for item := range strings.SplitSeq(list, ",") {
		if item == anyValue {
			values = append(values, nil)
			continue
		}
		value, err := url.PathUnescape(item)
		if err != nil {
			return nil, err
		}
		values = append(values, &value)
	}
	return values, nil
}

// normalize checks the filter and rewrites each part in its canonical form.
func (f *Filter) normalize() error {
	sig, err := ParseSignature(f.Event)
	if err != nil {
		return err
	}
	f.Event = sig.String()
	f.types = sig.Types
	if f.Addr != "" {
		addr, ok := Address.wire(f.Addr)
		if !ok || !strings.HasPrefix(addr, "cx") {
			return fmt.Errorf("addr %.80q must be a contract's address: cx and 40 hex digits", f.Addr)
		}
		f.Addr = addr
	}
	values := slices.Concat(f.Indexed, f.Data)
	if len(values) > len(f.types) {
		return fmt.Errorf("%.80s has %d parameters, and the filter gives %d values", f.Event, len(f.types), len(values))
	}
	for i, v := range values {
		if v == nil {
			continue
		}
		wire, ok := f.types[i].wire(*v)
		if !ok {
			return fmt.Errorf("parameter %d of %.80s takes %s, not %.80q; values count through indexed and then data, with null for any",
				i+1, f.Event, notations[f.types[i]], *v)
		}
		*v = wire
	}
	// Trailing wildcards say nothing, and are dropped. Those of Indexed must stay if there is
	// any Data, because the length of Indexed tells the node which parameter Data starts at.
	f.Data = trimAny(f.Data)
	if len(f.Data) == 0 {
		f.Indexed = trimAny(f.Indexed)
	}
	return nil
}

func trimAny(values []*string) []*string {
	for len(values) > 0 && values[len(values)-1] == nil {
		values = values[:len(values)-1]
	}
	return values
}

// String returns the filter's part of a canonical name.
func (f Filter) String() string {
	s := "event=" + f.Event
	if f.Addr != "" {
		s += "&addr=" + f.Addr
	}
	if len(f.Indexed) > 0 {
		s += "&indexed=" + joinValues(f.Indexed, f.types)
	}
	if len(f.Data) > 0 {
		s += "&data=" + joinValues(f.Data, f.types[len(f.Indexed):])
	}
	return s
}

func joinValues(values []*string, types []Type) string {
	items := make([]string, len(values))
	for i, v := range values {
		items[i] = anyValue
		if v != nil {
			items[i] = escape(fmt.Sprint(types[i].Value(*v)))
		}
	}
	return strings.Join(items, ",")
}

// escape keeps a value from being read as syntax, or as the * that ends a grant.
func escape(value string) string {
	if value == anyValue {
		return "%6Eull"
	}
	var b strings.Builder
	for _, r := range value {
		if unicode.IsPrint(r) && !strings.ContainsRune("%&,=* ", r) {
			b.WriteRune(r)
			continue
		}
		for _, c := range []byte(string(r)) {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}
