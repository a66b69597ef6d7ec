// Package charset converts text to UTF-8 from the encodings that editors and shells save it in.
package charset

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// marks are the byte-order marks, longest first.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xef\xbb\xbf", unicode.UTF8},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
}

var (
	utf16LE = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	utf16BE = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
)

// ErrUnknown means that a charset's name is not known.
var ErrUnknown = errors.New("unknown charset")

// Decode returns data as UTF-8, without a byte-order mark. It may return data itself.
//
// A byte-order mark decides the encoding. Without one, the name decides. With neither,
// data is UTF-8 unless it clearly starts as UTF-16. Decode guesses nothing else, and
// returns an error instead of replacing a character.
func Decode(data []byte, name string) ([]byte, error) {
	enc, data, err := detect(data, name)
	if err != nil {
		return nil, err
	}
	if enc == unicode.UTF8 {
		return data, checkUTF8(data)
	}
	text, err := enc.NewDecoder().Bytes(data)
	if err == nil && bytes.ContainsRune(text, utf8.RuneError) {
		// The decoder writes U+FFFD for bytes that it cannot read. If the input really
		// held U+FFFD, encoding the text again gives the input back.
		if back, _ := enc.NewEncoder().Bytes(text); !bytes.Equal(back, data) {
			err = fmt.Errorf("line %d holds bytes that it has no character for", lineAt(text, bytes.IndexRune(text, utf8.RuneError)))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the text is not valid %v: %w", enc, err)
	}
	return text, nil
}

func detect(data []byte, name string) (encoding.Encoding, []byte, error) {
	for _, mark := range marks {
		if len(data) >= len(mark.bytes) && string(data[:len(mark.bytes)]) == mark.bytes {
			return mark.encoding, data[len(mark.bytes):], nil
		}
	}
	if name == "" || strings.EqualFold(name, "utf-16") {
		if enc := unmarkedUTF16(data); enc != nil {
			return enc, data, nil
		}
	}
	if name == "" {
		return unicode.UTF8, data, nil
	}
	enc, err := htmlindex.Get(name)
	if err != nil { // Try common misspellings, such as latin-1 and utf_16le.
		enc, err = htmlindex.Get(strings.NewReplacer("latin-", "latin", "_", "-").Replace(strings.ToLower(name)))
	}
	if err != nil || enc == encoding.Replacement {
		return nil, nil, fmt.Errorf("%w %.40q; use utf-8", ErrUnknown, name)
	}
	return enc, data, nil
}

// unmarkedUTF16 recognises UTF-16 by its first two characters, or returns nil. In JSON,
// YAML and most other text those characters are ASCII, so every other byte is zero.
func unmarkedUTF16(data []byte) encoding.Encoding {
	if len(data) < 2 || len(data)%2 != 0 {
		return nil
	}
	startsAsText := func(low int) bool { // low is the offset of a character's low byte.
		for i := 0; i < min(len(data), 4); i += 2 {
			char := data[i+low]
			high := data[i+1-low]
			isControl := char < '\t' || ('\r' < char && char < ' ')
			if high != 0 || isControl {
				return false
			}
		}
		return true
	}
	switch {
	case startsAsText(0):
		return utf16LE
	case startsAsText(1):
		return utf16BE
	}
	return nil
}

func checkUTF8(data []byte) error {
	if utf8.Valid(data) {
		return nil
	}
	at := 0
	for {
		r, size := utf8.DecodeRune(data[at:])
		if r == utf8.RuneError && size == 1 {
			return fmt.Errorf("line %d is not UTF-8 (it has the byte 0x%02X)", lineAt(data, at), data[at])
		}
		at += size
	}
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }
