package transform

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/itchyny/gojq"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// jqTime bounds one run of a program, because the fan-out waits while a payload is decoded.
const jqTime = 250 * time.Millisecond

// A payload that is JSON reaches a program already parsed. The prelude makes fromjson pass
// such a value through, so that a program that starts with fromjson still works.
const prelude = `def _fromjson: fromjson; def fromjson: if type == "string" then _fromjson else . end; `

type jq struct {
	decode, encode *gojq.Code
	maxOutput      int
}

// JQ returns a transformer made of two jq programs. An empty program means ".". The
// programs have no access to the environment, to files or to other inputs.
func JQ(decode, encode string, maxOutput int) (pubsub.Transformer, error) {
	t := &jq{maxOutput: maxOutput}
	var err error
	t.decode, err = compile(decode)
	if err != nil {
		return nil, fmt.Errorf("decode: %w", err)
	}
	t.encode, err = compile(encode)
	if err != nil {
		return nil, fmt.Errorf("encode: %w", err)
	}
	return t, nil
}

func compile(program string) (*gojq.Code, error) {
	query, err := gojq.Parse(prelude + cmp.Or(program, "."))
	if err != nil {
		return nil, err
	}
	return gojq.Compile(query)
}

func (t *jq) Decode(payload []byte) (json.RawMessage, error) {
	if !utf8.Valid(payload) {
		return nil, errors.New("the payload is not UTF-8")
	}
	var input any = string(payload)
	if json.Valid(payload) {
		input = parse(payload)
	}
	output, err := t.run(t.decode, input)
	if err != nil {
		return nil, err
	}
	return gojq.Marshal(output)
}

func (t *jq) Encode(data json.RawMessage) ([]byte, error) {
	output, err := t.run(t.encode, parse(data))
	if err != nil {
		return nil, err
	}
	if text, ok := output.(string); ok {
		return []byte(text), nil
	}
	return gojq.Marshal(output)
}

// parse decodes valid JSON, keeping its digits.
func parse(data []byte) (value any) {
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	_ = dec.Decode(&value) // The caller has checked that data is valid.
	return value
}

func (t *jq) run(code *gojq.Code, input any) (any, error) {
	ctx, cancel := context.WithTimeout(context.Background(), jqTime)
	defer cancel()
	var outputs []any
	results := code.RunWithContext(ctx, input)
	for len(outputs) < 2 { // A second output is already an error, and there may be endlessly many.
		output, ok := results.Next()
		if !ok {
			break
		}
		if err, failed := output.(error); failed {
			if errors.Is(err, context.DeadlineExceeded) {
				return nil, fmt.Errorf("the program ran for more than %v", jqTime)
			}
			return nil, err
		}
		outputs = append(outputs, output)
	}
	if len(outputs) != 1 {
		return nil, errors.New("the program must give exactly one value")
	}
	if room(outputs[0], t.maxOutput) < 0 {
		return nil, fmt.Errorf("the program's output has more than %d bytes", t.maxOutput)
	}
	return outputs[0], nil
}

// room subtracts a lower bound on v's encoded size from left, and stops early once the
// result is negative. The size is checked before encoding, because a value whose parts
// are shared can be far larger as text than in memory.
func room(v any, left int) int {
	left--
	switch v := v.(type) {
	case string:
		return left - len(v)
	case []any:
		for _, e := range v {
			if left < 0 {
				break
			}
			left = room(e, left)
		}
	case map[string]any:
		for name, e := range v {
			if left < 0 {
				break
			}
			left = room(e, left-len(name))
		}
	}
	return left
}
