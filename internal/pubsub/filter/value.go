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
	// Two values have the same key exactly when they are equal. For example, 1.0 equals 1e0,
	// the order of an object's members does not count, and null equals an absent value.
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
			dst = appendKey(dst, e)
			dst = append(dst, ',')
		}
		return append(dst, ']')
	case '{':
		members := jsonx.Members(text)
		slices.SortStableFunc(members, func(a, b jsonx.Member) int { return cmp.Compare(a.Name, b.Name) })
		dst = append(dst, '{')
		for i, m := range members {
			isLastOfItsName := i+1 == len(members) || members[i+1].Name != m.Name
			if isLastOfItsName {
				dst = jsonx.AppendString(dst, m.Name)
				dst = appendKey(dst, m.Value)
				dst = append(dst, ',')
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
	dst = append(dst, n.digits...)
	dst = append(dst, 'e')
	return strconv.AppendInt(dst, n.exponent, 10)
}

// IsNumber reports whether valid JSON is a number.
func IsNumber(text string) bool {
	if text == "" {
		return false
	}
	return text[0] == '-' || ('0' <= text[0] && text[0] <= '9')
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
		n.sign = -1
		text = rest
	}
	if i := strings.IndexAny(text, "eE"); i >= 0 {
		n.exponent, _ = strconv.ParseInt(text[i+1:], 10, 62) // An exponent that is out of range is clamped.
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

func isBoolean(text string) bool { return text == "true" || text == "false" }

// order compares two numbers, two strings or two booleans, and reports false for any other pair.
// In a row, a number can also be compared with a number that Postgres writes as a string.
func order(a, b value, row bool) (int, bool) {
	if a.number != nil && b.number != nil {
		return a.number.compare(*b.number), true
	}
	if isBoolean(a.text) && isBoolean(b.text) {
		return cmp.Compare(a.text, b.text), true
	}
	oneIsNumber := a.number != nil || b.number != nil
	if row && oneIsNumber && rank(a.text) != rank(b.text) {
		return cmp.Compare(rank(a.text), rank(b.text)), true
	}
	return cmp.Compare(a.str, b.str), a.isString && b.isString
}

// rank orders the numbers that Postgres writes as strings. Every other value has the rank 0.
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
