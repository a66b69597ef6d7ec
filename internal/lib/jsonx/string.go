package jsonx

import "unicode/utf8"

// literal holds the bytes that stand for themselves in a JSON string.
var literal = func() (set [256]bool) {
	for b := ' '; b < utf8.RuneSelf; b++ {
		set[b] = b != '"' && b != '\\'
	}
	return set
}()

// IsLiteral reports whether a byte stands for itself in a JSON string.
func IsLiteral(b byte) bool { return literal[b] }

// AppendString appends text as a JSON string, with the escapes that Postgres would use.
// Each byte that is not UTF-8 becomes U+FFFD. Stored rows and their keys are spelt this way.
func AppendString[S ~string | ~[]byte](dst []byte, text S) []byte {
	dst = append(dst, '"')
	copied := 0
	for i := 0; i < len(text); {
		b := text[i]
		if literal[b] {
			i++
			continue
		}
		if _, size := utf8.DecodeRuneInString(string(text[i:min(i+utf8.UTFMax, len(text))])); size > 1 {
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
	default:
		return utf8.AppendRune(dst, utf8.RuneError)
	}
}
