package main

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"
)

func allLines(input io.Reader) (all []string, err error) {
	for r := newLineReader(input); err == nil; {
		var lines [][]byte
		lines, err = r.read()
		for _, line := range lines {
			all = append(all, string(line))
		}
	}
	return all, err
}

func TestLinesSurviveEveryEncodingAndLineEnd(t *testing.T) {
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	// U+0A00, U+0100 and U+010A put the bytes of a newline in and across other characters.
	line := rapid.StringOf(rapid.RuneFrom([]rune("a {\u0a00\u0100\u010aé😀\uFFFD")))
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(line, 1, 8).Draw(t, "lines")
		end := rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "end")
		text := strings.Join(want, end)
		if want[len(want)-1] == "" || rapid.Bool().Draw(t, "ends") {
			text += end
		}
		encoded, err := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := allLines(iotest.OneByteReader(strings.NewReader(encoded))); !errors.Is(err, io.EOF) || !slices.Equal(got, want) {
			t.Fatalf("got %q (%v), want %q", got, err, want)
		}
	})
}

func TestALineThatIsCutOffOrUnreadableIsNotPublished(t *testing.T) {
	for _, input := range []io.Reader{
		io.MultiReader(strings.NewReader("a\nhalf"), iotest.ErrReader(io.ErrClosedPipe)),
		strings.NewReader("\xff\xfea\x00\n\x00\x00\xd8\n\x00"),
	} {
		if got, err := allLines(input); errors.Is(err, io.EOF) || !slices.Equal(got, []string{"a"}) {
			t.Errorf("got %q (%v)", got, err)
		}
	}
}

func FuzzLines(f *testing.F) {
	for _, seed := range []string{"a\r\nb", "\xef\xbb\xbfa\n\n", "\xff\xfea\x00\n\x00", "\x00\x00\xfe\xff\x00\x00\x00\n", "\xff"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		whole, err := allLines(bytes.NewReader(input))
		piecemeal, other := allLines(iotest.OneByteReader(bytes.NewReader(input)))
		if !slices.Equal(whole, piecemeal) || err.Error() != other.Error() || strings.Contains(strings.Join(whole, ""), "\n") {
			t.Fatalf("%q (%v) at once, and %q (%v) byte by byte", whole, err, piecemeal, other)
		}
	})
}
