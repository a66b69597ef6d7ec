// Package transform holds the transformers that a gateway knows by name.
package transform

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/limits"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The names of the built-in transformers. Default changes nothing, and [Set.Resolve] turns its name into "".
const (
	Default = "default"
	JSON    = "json"
)

// A Set runs transformers by name, and checks what they return.
type Set struct {
	named  map[string]pubsub.Transformer
	limits limits.Limits
}

// NewSet returns a set of the built-in transformers and the custom ones.
func NewSet(custom map[string]pubsub.Transformer, l limits.Limits) (*Set, error) {
	s := &Set{named: map[string]pubsub.Transformer{JSON: identity{}}, limits: l}
	for name, t := range custom {
		if name == "" || name == Default || name == JSON {
			return nil, fmt.Errorf("transformer %q: that name is taken; choose another", name)
		}
		s.named[name] = t
	}
	return s, nil
}

// Resolve checks the name that a client gave, and returns it. For the default transformer it returns "".
func (s *Set) Resolve(name string) (string, error) {
	if name == "" || name == Default {
		return "", nil
	}
	if s.named[name] == nil {
		known := append([]string{Default}, slices.Sorted(maps.Keys(s.named))...)
		return "", pubsub.Errorf(pubsub.BadRequest, "there is no transformer %.60q; there are %s", name, strings.Join(known, ", "))
	}
	return name, nil
}

// Decode turns a payload into compact JSON, with the named transformer.
func (s *Set) Decode(name string, payload []byte) ([]byte, error) {
	data, err := s.run(name, func(t pubsub.Transformer) ([]byte, error) { return t.Decode(payload) })
	if err != nil {
		return nil, err
	}
	return jsonx.Clean(data, s.limits.JSONDepth)
}

// Encode turns published JSON into a payload, with the named transformer.
func (s *Set) Encode(name string, data []byte) ([]byte, error) {
	return s.run(name, func(t pubsub.Transformer) ([]byte, error) { return t.Encode(data) })
}

func (s *Set) run(name string, call func(pubsub.Transformer) ([]byte, error)) (out []byte, err error) {
	t := s.named[name]
	if t == nil {
		return nil, fmt.Errorf("this gateway node has no transformer %q", name)
	}
	defer func() {
		if r := recover(); r != nil { // A message that makes a transformer panic must not end the process.
			err = fmt.Errorf("panic: %v", r)
		}
	}()
	out, err = call(t)
	if err == nil && len(out) > s.limits.MessageSize {
		return nil, fmt.Errorf("its output has %d bytes, and a message may have %d", len(out), s.limits.MessageSize)
	}
	return out, err
}

// identity is the json transformer. It passes a payload on as JSON text, and the Set checks that it is valid.
type identity struct{}

func (identity) Decode(payload []byte) (json.RawMessage, error) {
	return bytes.TrimPrefix(payload, []byte("\uFEFF")), nil
}
func (identity) Encode(data json.RawMessage) ([]byte, error) { return data, nil }
