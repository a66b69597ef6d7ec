package filter

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/jsonx"
)

// Key returns text that two JSON values share exactly when they are equal: 1.0
// and 1e0 have one key, as do objects that differ in order. Absent ("") is null.
func Key(value string) string {
	if value == "" {
		return "null"
	}
	if value[0] == '"' && !strings.Contains(value, `\`) {
		return value
	}
	return string(appendKey(make([]byte, 0, 32), value))
}

func appendKey(dst []byte, value string) []byte {
	switch value[0] {
	case '"':
		s, _ := jsonx.String(value)
		return jsonx.AppendString(dst, s)
	case '[':
		elements, _ := jsonx.Elements(value)
		dst = append(dst, '[')
		for _, e := range elements {
			dst = append(appendKey(dst, e), ',')
		}
		return append(dst, ']')
	case '{':
		members := jsonx.Members(value)
		slices.SortStableFunc(members, func(a, b jsonx.Member) int { return cmp.Compare(a.Name, b.Name) })
		dst = append(dst, '{')
		for i, m := range members {
			if i+1 == len(members) || members[i+1].Name != m.Name {
				dst = append(appendKey(jsonx.AppendString(dst, m.Name), m.Value), ',')
			}
		}
		return append(dst, '}')
	case 't', 'f', 'n':
		return append(dst, value...)
	}
	n := parseNumber(value)
	if n.sign < 0 {
		dst = append(dst, '-')
	}
	return strconv.AppendInt(append(append(dst, n.digits...), 'e'), n.exponent, 10)
}

// IsNumber reports whether valid JSON text is a number.
func IsNumber(value string) bool {
	return value != "" && (value[0] == '-' || '0' <= value[0] && value[0] <= '9')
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

func (a number) compare(b number) int {
	if a.sign != b.sign {
		return cmp.Compare(a.sign, b.sign)
	}
	return a.sign * cmp.Or(cmp.Compare(a.exponent, b.exponent), cmp.Compare(a.digits, b.digits))
}

// order compares two numbers or two strings. Nothing else has an order.
func order(a, b string) (int, bool) {
	if IsNumber(a) && IsNumber(b) {
		return parseNumber(a).compare(parseNumber(b)), true
	}
	x, ok1 := jsonx.String(a)
	y, ok2 := jsonx.String(b)
	return cmp.Compare(x, y), ok1 && ok2
}

// rank places the numbers that Postgres writes as strings: below or above all others, which have 0.
func rank(value string) int {
	switch value {
	case `"-Infinity"`:
		return -1
	case `"Infinity"`:
		return 1
	case `"NaN"`:
		return 2
	}
	return 0
}
