// Package charset turns text as people save it into UTF-8.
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

// Decode returns data as UTF-8, without a byte-order mark. A mark says what it is
// in; else the name does, if there is one; else it is UTF-8 or plainly UTF-16.
// Nothing is guessed beyond that, and no character is replaced. It may return data itself.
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
		// The decoder writes U+FFFD for what it cannot read. If that was the text, it encodes back.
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
	if err != nil { // As people write them: latin-1, utf_16le.
		enc, err = htmlindex.Get(strings.NewReplacer("latin-", "latin", "_", "-").Replace(strings.ToLower(name)))
	}
	if err != nil || enc == encoding.Replacement {
		return nil, nil, fmt.Errorf("%w %.40q; use utf-8", ErrUnknown, name)
	}
	return enc, data, nil
}

// unmarkedUTF16 knows UTF-16 by its first characters, which in JSON, YAML and
// most text are ASCII: every other byte is then zero.
func unmarkedUTF16(data []byte) encoding.Encoding {
	if len(data) < 2 || len(data)%2 != 0 {
		return nil
	}
	startsAsText := func(low int) bool {
		for i := 0; i < min(len(data), 4); i += 2 {
			if c := data[i+low]; data[i+1-low] != 0 || c < '\t' || '\r' < c && c < ' ' {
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
