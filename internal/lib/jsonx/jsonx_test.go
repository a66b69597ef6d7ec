package jsonx

import (
	"bytes"
	"encoding/json"
	"testing"
	"unicode/utf8"
)

// Clean has a short cut, which must agree with encoding/json on everything.
func FuzzClean(f *testing.F) {
	for _, text := range []string{`{"a":[1.10,"x y",null]}`, "{ \"a\" :\r\n1 }", `"\`, `01`, `1 2`, `-`, "\"\x01\"", "\"\xff\"", `{"a":1,}`, ``} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var want bytes.Buffer
		valid := json.Compact(&want, data) == nil && utf8.Valid(data)
		if got, err := Clean(data, 10_000); (err == nil) != valid || valid && !bytes.Equal(got, want.Bytes()) {
			t.Fatalf("%q: got %q (%v), want %q", data, got, err, want.Bytes())
		}
	})
}

func FuzzAppendString(f *testing.F) {
	f.Add("a\"\\\n\x00é\u2028<")
	f.Add("\xff\xc3")
	f.Fuzz(func(t *testing.T, s string) {
		var got string
		text := AppendString(nil, s)
		if err := json.Unmarshal(text, &got); err != nil || !utf8.Valid(text) || utf8.ValidString(s) && got != s {
			t.Fatalf("%q is written %q (%v)", s, text, err)
		}
	})
}
