// Package form rewrites the values of a table's record so that they compare as they do in Postgres.
//
// A filter compares JSON: numbers by their size, and strings by their bytes. For many types that
// is not Postgres's answer, so a filter first puts the row's value and its own into a canonical
// form. For example, an interval becomes a number of microseconds.
package form

import (
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A Form names a rule for rewriting values. The empty Form leaves them as they are. The names are stored with groups.
type Form string

// The forms. A Form that ends in [] is for an array of such values.
const (
	JSON         Form = "json" // json and jsonb, in which "NaN" is a string like any other
	Float4       Form = "float4"
	Float8       Form = "float8"
	Unsigned     Form = "unsigned" // oid and xid8, which a record has as strings
	Money        Form = "money"
	Padded       Form = "padded" // char(n), whose spaces at the end do not count
	Byte         Form = "byte"   // "char"
	UUID         Form = "uuid"
	LSN          Form = "lsn"
	Network      Form = "network" // inet and cidr
	NumericRange Form = "numrange"
	Date         Form = "date"
	Timestamp    Form = "timestamp"
	TimestampTZ  Form = "timestamptz"
	Time         Form = "time"
	TimeTZ       Form = "timetz"
	Interval     Form = "interval"

	// These are for citext, which lowers its letters as the database's locale does.
	LowerASCII  Form = "lower_ascii"  // only A to Z, as the locale C does
	LowerSimple Form = "lower_simple" // each letter by itself, as the C library does
	LowerFull   Form = "lower_full"   // with Unicode's special cases, as ICU does
)

// ofString has the rules for values that a record has as strings. Each takes a string's text, and returns JSON.
var ofString = map[Form]func(string) (string, bool){
	Unsigned:     unsigned,
	Money:        money,
	Padded:       func(s string) (string, bool) { return quote(strings.TrimRight(s, " ")), true },
	Byte:         oneByte,
	UUID:         uuid,
	LSN:          lsn,
	Network:      network,
	NumericRange: numericRange,
	Date:         func(s string) (string, bool) { return moment(datePattern, s) },
	Timestamp:    func(s string) (string, bool) { return moment(timestampPattern, s) },
	TimestampTZ:  func(s string) (string, bool) { return moment(timestampTZPattern, s) },
	Time:         func(s string) (string, bool) { return quote(s), timePattern.MatchString(s) },
	TimeTZ:       timeWithZone,
	Interval:     interval,
	LowerASCII:   func(s string) (string, bool) { return quote(LowerASCII.Lower(s)), true },
	LowerSimple:  func(s string) (string, bool) { return quote(LowerSimple.Lower(s)), true },
	LowerFull:    func(s string) (string, bool) { return quote(LowerFull.Lower(s)), true },
}

// Array returns the Form of an array whose elements have the Form f.
func (f Form) Array() Form { return f + "[]" }

// IsArray reports whether f is the Form of an array.
func (f Form) IsArray() bool { return strings.HasSuffix(string(f), "[]") }

// Canonical rewrites a JSON value. Two results are equal, and in order, exactly when Postgres says so of the values.
// It reports false if the value is not spelled as the Form's type spells it, or if the Form is one of a later release.
func (f Form) Canonical(value string) (string, bool) {
	switch {
	case f == "" || f == JSON || value == "" || value == "null":
		return value, true
	case f.IsArray():
		return Form(strings.TrimRight(string(f), "[]")).elements(value)
	case f == Float4:
		return float(value, 32), true
	case f == Float8:
		return float(value, 64), true
	}
	text, isString := jsonx.String(value)
	rule := ofString[f]
	if !isString || rule == nil {
		return "", false
	}
	return rule(text)
}

// elements rewrites each element of a list with any number of dimensions.
func (f Form) elements(list string) (string, bool) {
	if f == "" || f == JSON {
		return list, list[0] == '['
	}
	elements, ok := jsonx.Elements(list)
	for i := 0; ok && i < len(elements); i++ {
		if elements[i][0] == '[' {
			elements[i], ok = f.elements(elements[i])
		} else {
			elements[i], ok = f.Canonical(elements[i])
		}
	}
	return "[" + strings.Join(elements, ",") + "]", ok
}

func quote(text string) string { return string(jsonx.AppendString(nil, text)) }

// float rounds a number to the nearest float. It leaves NaN and the infinities, which are
// strings, and numbers that are too large or too small for a float, which equal none.
func float(value string, bits int) string {
	rounded, err := strconv.ParseFloat(value, bits)
	if err != nil || rounded == 0 {
		return value
	}
	return strconv.FormatFloat(rounded, 'e', -1, bits)
}

func unsigned(text string) (string, bool) {
	n, err := strconv.ParseUint(text, 10, 64)
	return strconv.FormatUint(n, 10), err == nil
}

var amountSigns = strings.NewReplacer("$", "", ",", "", ".", "")

// money counts the cents of an amount such as -$1,000.50.
func money(text string) (string, bool) {
	cents, err := strconv.ParseInt(amountSigns.Replace(text), 10, 64)
	return strconv.FormatInt(cents, 10), err == nil && strings.Contains(text, "$")
}

// oneByte puts the bytes over 127, which Postgres writes as \200 to \377, after the others.
func oneByte(text string) (string, bool) {
	if len(text) == len(`\200`) && text[0] == '\\' {
		return quote("\u0080" + text), true
	}
	return quote(text), len(text) <= 1
}

func uuid(text string) (string, bool) {
	return quote(text), len(text) == 36 && strings.Count(text, "-") == 4 && strings.ToLower(text) == text
}

func lsn(text string) (string, bool) {
	before, after, _ := strings.Cut(text, "/")
	high, highErr := strconv.ParseUint(before, 16, 32)
	low, lowErr := strconv.ParseUint(after, 16, 32)
	return strconv.FormatUint(high<<32|low, 10), highErr == nil && lowErr == nil
}

// network orders by the family, then by the network's bits, then by their number, and last by the host's bits.
func network(text string) (string, bool) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		address, err := netip.ParseAddr(text)
		if err != nil {
			return "", false
		}
		prefix = netip.PrefixFrom(address, address.BitLen())
	}
	var bits []byte
	for _, b := range prefix.Addr().AsSlice() {
		for shift := 7; shift >= 0; shift-- {
			bits = append(bits, '0'+b>>shift&1)
		}
	}
	family := "6"
	if prefix.Addr().Is4() {
		family = "4"
	}
	// A space comes before both digits, so a network comes before those within it.
	return quote(family + string(bits[:prefix.Bits()]) + " " + string(bits[prefix.Bits():])), true
}

var fractionPattern = regexp.MustCompile(`\.\d+`)

// numericRange drops the zeros that end its bounds' fractions. The result tells equality, but not order.
func numericRange(text string) (string, bool) {
	return quote(fractionPattern.ReplaceAllStringFunc(text, func(fraction string) string {
		return strings.TrimSuffix(strings.TrimRight(fraction, "0"), ".")
	})), true
}
