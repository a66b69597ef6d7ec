package iconname

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"unicode/utf8"
)

// A Type is the type of an event's parameter.
type Type string

// The types that an event's parameter can have.
const (
	Int     Type = "int"
	Str     Type = "str"
	Bool    Type = "bool"
	Bytes   Type = "bytes"
	Address Type = "Address"
)

// notations describes, for error messages, how a user writes each type.
var notations = map[Type]string{
	Int:     "a whole number, in decimal or 0x hex",
	Str:     "UTF-8 text",
	Bool:    "true or false",
	Bytes:   "0x and pairs of hex digits",
	Address: "hx or cx and 40 hex digits",
}

var (
	signatureForm = regexp.MustCompile(`^\s*([\pL\pN_$]+)\s*\(([^()]*)\)\s*$`)
	intForm       = regexp.MustCompile(`^-?(0x[0-9a-fA-F]+|[0-9]+)$`)
	bytesForm     = regexp.MustCompile(`^0x([0-9a-fA-F]{2})*$`)
	addressForm   = regexp.MustCompile(`^[hc]x[0-9a-fA-F]{40}$`)
)

// maxIntLength bounds the work that a number in a client's filter can cause.
const maxIntLength = 1000

// A Signature is an event's name and the types of its parameters.
type Signature struct {
	Name  string
	Types []Type
}

// ParseSignature reads a signature such as Transfer(Address,Address,int).
func ParseSignature(s string) (Signature, error) {
	m := signatureForm.FindStringSubmatch(s)
	if m == nil {
		return Signature{}, fmt.Errorf("event %.80q must be a signature, such as Transfer(Address,Address,int)", s)
	}
	sig := Signature{Name: m[1]}
	if strings.TrimSpace(m[2]) == "" {
		return sig, nil
	}
	for word := range strings.SplitSeq(m[2], ",") {
		t := Type(strings.TrimSpace(word))
		if notations[t] == "" {
			return Signature{}, fmt.Errorf("event %.80q has the type %.80q; the types are int, str, bool, bytes and Address", s, t)
		}
		sig.Types = append(sig.Types, t)
	}
	return sig, nil
}

// String returns the signature as contracts emit it.
func (s Signature) String() string {
	types := make([]string, len(s.Types))
	for i, t := range s.Types {
		types[i] = string(t)
	}
	return s.Name + "(" + strings.Join(types, ",") + ")"
}

// Value reads a value in the node's notation as a *big.Int, a bool or a string.
// A value that does not fit its type is returned as it came, so that nothing is lost.
func (t Type) Value(wire string) any {
	switch {
	case t == Int:
		if n, ok := parseInt(wire); ok {
			return n
		}
	case t == Bool && (wire == "0x1" || wire == "0x0"):
		return wire == "0x1"
	}
	return wire
}

// wire returns a user's value in the node's notation, and reports whether the value fits the type.
func (t Type) wire(s string) (string, bool) {
	switch t {
	case Int:
		if len(s) > maxIntLength {
			return "", false
		}
		n, ok := parseInt(s)
		if !ok || len(n.String()) > maxIntLength {
			return "", false
		}
		return fmt.Sprintf("%#x", n), true
	case Bool:
		if s == "true" || s == "0x1" {
			return "0x1", true
		}
		return "0x0", s == "false" || s == "0x0"
	case Bytes:
		return strings.ToLower(s), bytesForm.MatchString(s)
	case Address:
		return strings.ToLower(s), addressForm.MatchString(s)
	default:
		return s, utf8.ValidString(s)
	}
}

func parseInt(s string) (*big.Int, bool) {
	if !intForm.MatchString(s) {
		return nil, false
	}
	if strings.Contains(s, "x") {
		return new(big.Int).SetString(s, 0)
	}
	return new(big.Int).SetString(s, 10) // A leading zero does not mean octal.
}
