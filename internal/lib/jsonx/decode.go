package jsonx

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Decode reads a client's JSON into v. A field that v lacks is an error, because
// ignoring a misspelt "filter" would send events that the filter was meant to hide.
func Decode(data []byte, v any) error {
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	err := dec.Decode(v)
	if err == nil {
		return nil
	}
	if pubsub.CodeOf(err) != pubsub.Unavailable {
		return err // A field's UnmarshalJSON has already given the error a code.
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			return pubsub.Errorf(pubsub.BadRequest, "expected %s, not %.40s", describe(e.Type), e.Value)
		}
		field := e.Field[strings.LastIndexByte(e.Field, '.')+1:]
		return pubsub.Errorf(pubsub.BadRequest, "%q must be %s, not %.40s", field, describe(e.Type), e.Value)
	}
	return pubsub.Errorf(pubsub.BadRequest, "%.200s", strings.TrimPrefix(err.Error(), "json: "))
}

func describe(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "a list"
	case reflect.Struct, reflect.Map:
		return "a JSON object"
	default:
		return "a whole number"
	}
}

// Given reports whether a field was present and not null.
func Given(raw json.RawMessage) bool { return len(raw) > 0 && string(raw) != "null" }
