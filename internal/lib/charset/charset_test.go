package charset

import (
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestMarkedTextReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, mark := "a"+rapid.String().Draw(t, "text"), rapid.SampledFrom(marks).Draw(t, "mark")
		saved, err := mark.encoding.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Decode([]byte(mark.bytes+saved), "iso-8859-1"); err != nil || string(got) != text { // The mark beats the name.
			t.Fatalf("got %q (%v)", got, err)
		}
	})
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\x00\xd8"), "")
	f.Add([]byte("caf\xe9"), "Latin-1")
	f.Add([]byte("\x00{\x00}"), "utf-16")
	f.Fuzz(func(t *testing.T, data []byte, name string) {
		if text, err := Decode(data, name); err == nil && !utf8.Valid(text) {
			t.Fatalf("%q gives %q", data, text)
		}
	})
}
