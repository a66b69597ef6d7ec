package jsonx

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestDepthIsBounded(t *testing.T) {
	text := []byte(`{"a":[["[[\"[["]]}`) // The brackets in the string do not count.
	if got := Depth(text); got != 3 {
		t.Errorf("the depth is %d, want 3", got)
	}
	if _, err := Clean(text, 3); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := Clean(text, 2); pubsub.CodeOf(err) != pubsub.TooLarge {
		t.Errorf("over the limit: got %v", err)
	}
	if _, err := CleanWrapped(text, 2, 1); err != nil {
		t.Errorf("at the limit, with one level of wrapping: %v", err)
	}
}

func TestASyntaxErrorNamesItsLine(t *testing.T) {
	_, err := Clean([]byte("{\n\"a\": 1,\n}"), 10)
	if pubsub.CodeOf(err) != pubsub.BadRequest || !strings.Contains(err.Error(), "line 3") {
		t.Fatalf("got %v", err)
	}
}

func TestMarshalLeavesHTMLAlone(t *testing.T) {
	if got, err := Marshal([]string{"<&>"}); err != nil || string(got) != `["<&>"]` {
		t.Errorf("got %q (%v)", got, err)
	}
	if got, err := Marshal(json.RawMessage("{")); err == nil {
		t.Errorf("invalid JSON is written as %q", got)
	}
}

// Clean has a fast path, which must agree with encoding/json on everything.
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
