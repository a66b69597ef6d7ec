package filter

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A value is JSON text, ready to be compared.
type value struct {
	text string
	// key is shared by two values exactly when they are equal: 1.0 and 1e0 have
	// one, as do objects that differ in order, and null and what is absent.
	key      string
	isString bool
	str      string
	number   *number
}

var absent = value{key: "null"}

func newValue(text string) value {
	switch {
	case text == "":
		return absent
	case text[0] == '"' && !strings.Contains(text, `\`):
		return value{text: text, key: text, isString: true, str: text[1 : len(text)-1]}
	case IsNumber(text):
		n := parseNumber(text)
		return value{text: text, key: string(n.appendKey(make([]byte, 0, 32))), number: &n}
	}
	v := value{text: text, key: string(appendKey(nil, text))}
	v.str, v.isString = jsonx.String(text)
	return v
}

func appendKey(dst []byte, text string) []byte {
	switch text[0] {
	case '"':
		s, _ := jsonx.String(text)
		return jsonx.AppendString(dst, s)
	case '[':
		elements, _ := jsonx.Elements(text)
		dst = append(dst, '[')
		for _, e := range elements {
			dst = append(appendKey(dst, e), ',')
		}
		return append(dst, ']')
	case '{':
		members := jsonx.Members(text)
		slices.SortStableFunc(members, func(a, b jsonx.Member) int { return cmp.Compare(a.Name, b.Name) })
		dst = append(dst, '{')
		for i, m := range members {
			if i+1 == len(members) || members[i+1].Name != m.Name {
				dst = append(appendKey(jsonx.AppendString(dst, m.Name), m.Value), ',')
			}
		}
		return append(dst, '}')
	case 't', 'f', 'n':
		return append(dst, text...)
	}
	return parseNumber(text).appendKey(dst)
}

func (n number) appendKey(dst []byte) []byte {
	if n.sign < 0 {
		dst = append(dst, '-')
	}
	return strconv.AppendInt(append(append(dst, n.digits...), 'e'), n.exponent, 10)
}

// IsNumber reports whether valid JSON is a number.
func IsNumber(text string) bool {
	return text != "" && (text[0] == '-' || '0' <= text[0] && text[0] <= '9')
}

// A number is sign × 0.digits × 10^exponent, with no zero at either end of digits.
// It is compared as text, so 1e999999999 costs no more than 1.
type number struct {
	sign     int
	digits   string
	exponent int64
}

func parseNumber(text string) number {
	n := number{sign: 1}
	if rest, negative := strings.CutPrefix(text, "-"); negative {
		n.sign, text = -1, rest
	}
	if i := strings.IndexAny(text, "eE"); i >= 0 {
		n.exponent, _ = strconv.ParseInt(text[i+1:], 10, 62) // Out of range, it gives the nearest.
		text = text[:i]
	}
	whole, fraction, _ := strings.Cut(text, ".")
	significant := strings.TrimLeft(whole+fraction, "0")
	if significant == "" {
		return number{}
	}
	n.digits = strings.TrimRight(significant, "0")
	n.exponent += int64(len(significant) - len(fraction))
	return n
}

func (n number) compare(other number) int {
	if n.sign != other.sign {
		return cmp.Compare(n.sign, other.sign)
	}
	return n.sign * cmp.Or(cmp.Compare(n.exponent, other.exponent), cmp.Compare(n.digits, other.digits))
}

// order compares two numbers or two strings. Nothing else has an order, but for
// the numbers that Postgres writes as strings, in a row.
func order(a, b value, row bool) (int, bool) {
	switch ra, rb := rank(a.text), rank(b.text); {
	case a.number != nil && b.number != nil:
		return a.number.compare(*b.number), true
	case row && (ra != 0 && b.number != nil || rb != 0 && a.number != nil):
		return cmp.Compare(ra, rb), true
	}
	return cmp.Compare(a.str, b.str), a.isString && b.isString
}

// rank places the numbers that Postgres writes as strings: below or above all others, which have 0.
func rank(text string) int {
	switch text {
	case `"-Infinity"`:
		return -1
	case `"Infinity"`:
		return 1
	case `"NaN"`:
		return 2
	}
	return 0
}
