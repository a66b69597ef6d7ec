// Package jsonx checks, takes apart and writes JSON without decoding it, so that every digit survives.
package jsonx

import (
	"bytes"
	"encoding/json"
	"errors"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Clean checks that data is one JSON value in UTF-8, nested at most maxDepth
// deep, and returns it without white space. It may return data itself.
func Clean(data []byte, maxDepth int) ([]byte, error) { return CleanWrapped(data, maxDepth, 0) }

// CleanWrapped is Clean for JSON in an envelope, such as a frame. The outermost
// wrapping levels do not count towards maxDepth.
func CleanWrapped(data []byte, maxDepth, wrapping int) ([]byte, error) {
	depth, spaced := survey(data)
	depth -= wrapping
	if depth > maxDepth {
		return nil, pubsub.Errorf(pubsub.TooLarge, "JSON may be nested %d deep, and this is nested %d deep", maxDepth, depth)
	}
	if !utf8.Valid(data) {
		return nil, pubsub.Errorf(pubsub.BadRequest, "the JSON is not UTF-8; save it as UTF-8, or name its charset in Content-Type")
	}
	if !spaced && gjson.ValidBytes(data) {
		return data, nil
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, data); err != nil {
		return nil, syntaxError(data)
	}
	return compact.Bytes(), nil
}

func syntaxError(data []byte) error {
	err := json.Unmarshal(data, new(json.RawMessage))
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + bytes.Count(data[:min(int(e.Offset), len(data))], []byte("\n"))
		return pubsub.Errorf(pubsub.BadRequest, "not valid JSON: %v (line %d, byte %d)", err, line, e.Offset)
	}
	return pubsub.Errorf(pubsub.BadRequest, "not valid JSON: %v", err)
}

// survey finds how deep data nests, and whether it has white space outside its strings.
func survey(data []byte) (deepest int, spaced bool) {
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i++
			for i < len(data) && data[i] != '"' {
				if data[i] == '\\' {
					i++
				}
				i++
			}
		case '{', '[':
			depth++
			deepest = max(deepest, depth)
		case '}', ']':
			depth--
		case ' ', '\t', '\r', '\n':
			spaced = true
		}
	}
	return deepest, spaced
}

// Marshal is json.Marshal without the escaping of HTML, which would change users' bytes.
func Marshal(v any) ([]byte, error) {
	var buf bytes.Buffer
	enc := json.NewEncoder(&buf)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(v); err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(buf.Bytes(), []byte("\n")), nil
}

// Depth returns how deep the brackets of text nest, outside its strings.
func Depth(text []byte) int {
	depth, _ := survey(text)
	return depth
}
