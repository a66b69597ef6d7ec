package pgjson

import (
	"bytes"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// maxDimensions is Postgres's limit for arrays.
const maxDimensions = 6

func (t *Type) appendArray(dst, text []byte) ([]byte, bool) {
	if len(text) > 0 && text[0] == '[' { // JSON cannot show bounds such as [0:2]=, so they are dropped.
		_, text, _ = bytes.Cut(text, []byte("="))
	}
	dst, rest, ok := t.appendDimension(dst, text, 1)
	return dst, ok && len(rest) == 0
}

// appendDimension encodes the braces at the front of text, and returns what follows them.
func (t *Type) appendDimension(dst, text []byte, depth int) (out, rest []byte, ok bool) {
	if len(text) < 2 || text[0] != '{' || depth > maxDimensions {
		return nil, nil, false
	}
	if text[1] == '}' {
		return append(dst, "[]"...), text[2:], true
	}
	dst = append(dst, '[')
	for text = text[1:]; len(text) > 0; text = text[1:] {
		if text[0] == '{' {
			dst, text, ok = t.appendDimension(dst, text, depth+1)
		} else {
			dst, text, ok = t.appendElement(dst, text)
		}
		switch {
		case !ok || len(text) == 0:
			return nil, nil, false
		case text[0] == '}':
			return append(dst, ']'), text[1:], true
		case text[0] != t.Delimiter:
			return nil, nil, false
		}
		dst = append(dst, ',')
	}
	return nil, nil, false
}

func (t *Type) appendElement(dst, text []byte) (out, rest []byte, ok bool) {
	item, rest, ok := cutItem(text, t.Delimiter, '}')
	switch {
	case !ok:
		return nil, nil, false
	case string(item) == "NULL":
		return append(dst, "null"...), rest, true
	}
	return t.Elem.Append(dst, unquote(item)), rest, true
}

func (t *Type) appendVector(dst, text []byte) []byte {
	dst = append(dst, '[')
	first := len(dst)
	for word := range bytes.FieldsSeq(text) {
		if len(dst) > first {
			dst = append(dst, ',')
		}
		dst = t.Elem.Append(dst, word)
	}
	return append(dst, ']')
}

func (t *Type) appendComposite(dst, text []byte) ([]byte, bool) {
	if len(text) < 2 || text[0] != '(' {
		return nil, false
	}
	items := make([][]byte, 0, 16)
	for text[0] != ')' {
		item, rest, ok := cutItem(text[1:], ',', ')')
		if !ok {
			return nil, false
		}
		items = append(items, item)
		text = rest
	}
	if len(text) != 1 {
		return nil, false
	}

	live := 0 // the attributes that have not been dropped
	for _, f := range t.Fields {
		if f.Type != nil {
			live++
		}
	}
	// A value from before an ALTER TYPE lacks the added attributes, or still has the
	// dropped ones. After both kinds of change there is no telling which item is which.
	hasDropped := len(items) > live && len(items) == len(t.Fields)
	lacksAdded := len(items) < live && live == len(t.Fields)
	if live == 0 {
		return append(dst, "{}"...), len(items) == 1 && len(items[0]) == 0
	}
	if len(items) != live && !hasDropped && !lacksAdded {
		return nil, false
	}

	separator := byte('{')
	for _, f := range t.Fields {
		if len(items) == 0 {
			break
		}
		if f.Type == nil {
			if hasDropped {
				items = items[1:]
			}
			continue
		}
		dst = append(jsonx.AppendString(append(dst, separator), f.Name), ':')
		if len(items[0]) == 0 {
			dst = append(dst, "null"...)
		} else {
			dst = f.Type.Append(dst, unquote(items[0]))
		}
		items = items[1:]
		separator = ','
	}
	return append(dst, '}'), true
}

// cutItem splits text before the first delimiter or closing bracket that is outside quotes.
func cutItem(text []byte, delimiter, closing byte) (item, rest []byte, ok bool) {
	quoted := false
	for i := 0; i < len(text); i++ {
		switch b := text[i]; {
		case b == '\\':
			i++
		case b == '"':
			quoted = !quoted
		case !quoted && (b == delimiter || b == closing):
			return text[:i], text[i:], true
		}
	}
	return nil, nil, false
}

// unquote undoes both ways of quoting: arrays write a quote as \", and composites as "".
func unquote(item []byte) []byte {
	if len(item) < 2 || item[0] != '"' {
		return item
	}
	item = item[1 : len(item)-1]
	if bytes.IndexByte(item, '\\') < 0 && bytes.IndexByte(item, '"') < 0 {
		return item
	}
	out := make([]byte, 0, len(item))
	for i := 0; i < len(item); i++ {
		if (item[i] == '\\' || item[i] == '"') && i+1 < len(item) {
			i++
		}
		out = append(out, item[i])
	}
	return out
}
