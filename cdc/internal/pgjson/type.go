// Package pgjson turns Postgres's text output into the JSON that to_jsonb gives.
//
// The text must come from a connection with TimeZone=UTC and DateStyle=ISO.
package pgjson

import "github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"

// A Kind is a rule for turning text into JSON.
type Kind uint8

// The kinds.
const (
	String Kind = iota
	Bool
	Number
	Timestamp // with or without a time zone
	JSON
	Array
	Vector // int2vector and oidvector: arrays that are written as words
	Composite
)

// A Type says how to encode the values of one Postgres type. The zero Type makes strings.
type Type struct {
	Kind      Kind
	Elem      *Type   // of an Array or a Vector
	Delimiter byte    // between the elements of an Array
	Fields    []Field // of a Composite, in the order in which they were added
}

// A Field is one attribute of a composite type.
type Field struct {
	Name string
	Type *Type // nil if the attribute was dropped
}

// Append appends text as one compact JSON value in valid UTF-8. Text that does
// not fit the type, as when it was written before the type changed, becomes a string.
func (t *Type) Append(dst, text []byte) []byte {
	var (
		out []byte
		ok  bool
	)
	switch t.Kind {
	case Bool:
		out, ok = appendBool(dst, text)
	case Number:
		out, ok = appendNumber(dst, text)
	case Timestamp:
		out, ok = appendTimestamp(dst, text)
	case JSON:
		out, ok = appendJSON(dst, text)
	case Array:
		out, ok = t.appendArray(dst, text)
	case Vector:
		return t.appendVector(dst, text)
	case Composite:
		out, ok = t.appendComposite(dst, text)
	}
	if !ok {
		return jsonx.AppendString(dst, text)
	}
	return out
}

// HasComposite reports whether t is or holds a composite, the one kind whose encoding ALTER TYPE can change.
func (t *Type) HasComposite() bool {
	if t.Kind == Composite {
		return true
	}
	return t.Elem != nil && t.Elem.HasComposite()
}
