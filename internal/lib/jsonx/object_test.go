package jsonx

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"
)

func TestMembersKeepTheirOrderAndTheirText(t *testing.T) {
	const text = `{"b":1.10,"a":[1,{"c":"]"}],"b":"last"}`
	object := Members(text)
	if want := (Object{{"b", "1.10"}, {"a", `[1,{"c":"]"}]`}, {"b", `"last"`}}); !slices.Equal(object, want) {
		t.Fatalf("got %q, want %q", object, want)
	}
	for name, want := range map[string]string{"b": `"last"`, "c": ""} {
		if got := object.Get(name); got != want {
			t.Errorf("Get(%q) = %s, want %s", name, got, want)
		}
	}
	if got := object.Append(nil); string(got) != text {
		t.Errorf("it is written %s", got)
	}
	if got := Count([]byte(text), "a"); got != 2 {
		t.Errorf("the list counts %d elements, want 2", got)
	}
}

func TestEachSplitterAcceptsOnlyItsOwnKind(t *testing.T) {
	for _, text := range []string{`{}`, `[]`, `""`, `1`, `null`, ``} {
		_, isList := Elements(text)
		_, isString := String(text)
		isObject := Members(text) != nil
		if isObject != (text == `{}`) || isList != (text == `[]`) || isString != (text == `""`) {
			t.Errorf("%s: object %v, list %v, string %v", text, isObject, isList, isString)
		}
	}
}

// Elements and Members must split valid JSON where encoding/json does.
func FuzzSplit(f *testing.F) {
	for _, seed := range []string{`{"a":1,"\u0061":[2],"b":{"c":"}"}}`, `[1e5,"\"",[[]],null]`, `[]`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		clean, err := Clean(data, 100)
		if err != nil {
			return
		}
		var list []json.RawMessage
		if json.Unmarshal(clean, &list) == nil {
			got, _ := Elements(string(clean))
			if !slices.EqualFunc(got, list, func(a string, b json.RawMessage) bool { return a == string(b) }) {
				t.Fatalf("%s has the elements %q", clean, got)
			}
		}
		// The two libraries differ on a lone surrogate in a name, which no valid text has.
		hasSurrogate := bytes.Contains(bytes.ToLower(clean), []byte(`\ud`))
		var object map[string]json.RawMessage
		if json.Unmarshal(clean, &object) == nil && !hasSurrogate {
			for name, want := range object {
				if got := Members(string(clean)).Get(name); got != string(want) {
					t.Fatalf("%s has %s under %q", clean, got, name)
				}
			}
		}
	})
}
