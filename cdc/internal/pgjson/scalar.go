package pgjson

import (
	"bytes"
	"encoding/json"
	"strconv"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

func appendBool(dst, text []byte) ([]byte, bool) {
	switch string(text) {
	case "t":
		return append(dst, "true"...), true
	case "f":
		return append(dst, "false"...), true
	}
	return nil, false
}

// appendNumber refuses NaN and the infinities, which to_jsonb gives as strings.
func appendNumber(dst, text []byte) ([]byte, bool) {
	rest, negative := bytes.CutPrefix(text, []byte("-"))
	whole, rest := cutDigits(rest)
	leadingZero := len(whole) > 1 && whole[0] == '0'
	if len(whole) == 0 || leadingZero {
		return nil, false
	}
	var fraction []byte
	if len(rest) > 0 && rest[0] == '.' {
		fraction, rest = cutDigits(rest[1:])
		if len(fraction) == 0 {
			return nil, false
		}
	}
	if len(rest) == 0 {
		if string(text) == "-0" { // A float has a negative zero, and jsonb has none.
			return append(dst, '0'), true
		}
		return append(dst, text...), true
	}

	// Only floats have an exponent, after one leading digit. jsonb writes them out in full.
	const maxExponent = 324
	exponent, err := strconv.Atoi(string(rest[1:]))
	validExponent := rest[0] == 'e' && err == nil && -maxExponent <= exponent && exponent <= maxExponent
	oneLeadingDigit := len(whole) == 1 && whole[0] != '0'
	if !validExponent || !oneLeadingDigit {
		return nil, false
	}
	if negative {
		dst = append(dst, '-')
	}
	switch {
	case exponent < 0:
		dst = appendZeros(append(dst, "0."...), -exponent-1)
		return append(append(dst, whole...), fraction...), true
	case exponent < len(fraction):
		dst = append(append(dst, whole...), fraction[:exponent]...)
		return append(append(dst, '.'), fraction[exponent:]...), true
	}
	return appendZeros(append(append(dst, whole...), fraction...), exponent-len(fraction)), true
}

func cutDigits(text []byte) (digits, rest []byte) {
	n := 0
	for n < len(text) && '0' <= text[n] && text[n] <= '9' {
		n++
	}
	return text[:n], text[n:]
}

func appendZeros(dst []byte, n int) []byte {
	for range n {
		dst = append(dst, '0')
	}
	return dst
}

// appendTimestamp puts a T between date and time, and gives the zone its minutes.
// It refuses the infinities, which the caller then writes as plain strings.
func appendTimestamp(dst, text []byte) ([]byte, bool) {
	for _, b := range text {
		if !jsonx.IsLiteral(b) {
			return nil, false
		}
	}
	text, bc := bytes.CutSuffix(text, []byte(" BC"))
	space := bytes.IndexByte(text, ' ')
	if space < 0 {
		return nil, false
	}
	dst = append(append(dst, '"'), text...)
	dst[len(dst)-len(text)+space] = 'T'
	if bytes.HasSuffix(text, []byte("+00")) {
		dst = append(dst, ":00"...)
	}
	if bc {
		dst = append(dst, " BC"...)
	}
	return append(dst, '"'), true
}

func appendJSON(dst, text []byte) ([]byte, bool) {
	if !utf8.Valid(text) {
		text = bytes.ToValidUTF8(text, []byte("\uFFFD"))
	}
	out := bytes.NewBuffer(dst)
	err := json.Compact(out, text)
	return out.Bytes(), err == nil
}
