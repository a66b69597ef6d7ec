package pgjson

import (
	"bytes"
	"encoding/json"
	"strconv"
	"unicode/utf8"
)

// plain holds the bytes that stand for themselves in a JSON string.
var plain = func() (set [256]bool) {
	for b := ' '; b < utf8.RuneSelf; b++ {
		set[b] = b != '"' && b != '\\'
	}
	return set
}()

// AppendString appends text as a JSON string. Each byte that is not UTF-8 becomes U+FFFD.
//
// It is not jsonx.AppendString, which would change what is stored. That function writes a
// tab as \u0009 and not as \t, and gives one U+FFFD for a whole run of bad bytes. In a
// database without an encoding, the second difference would change the keys of rows.
func AppendString(dst, text []byte) []byte {
	dst = append(dst, '"')
	copied := 0
	for i := 0; i < len(text); {
		b := text[i]
		if plain[b] {
			i++
			continue
		}
		if _, size := utf8.DecodeRune(text[i:]); size > 1 {
			i += size
			continue
		}
		dst = appendEscape(append(dst, text[copied:i]...), b)
		i++
		copied = i
	}
	return append(append(dst, text[copied:]...), '"')
}

func appendEscape(dst []byte, b byte) []byte {
	const hex = "0123456789abcdef"
	switch {
	case b == '"' || b == '\\':
		return append(dst, '\\', b)
	case b >= '\b' && b <= '\r' && b != '\v':
		return append(dst, '\\', "btn.fr"[b-'\b'])
	case b < ' ':
		return append(dst, '\\', 'u', '0', '0', hex[b>>4], hex[b&15])
	}
	return utf8.AppendRune(dst, utf8.RuneError)
}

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
		if !plain[b] {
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
