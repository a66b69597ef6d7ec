package transform

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const maxOutput = 1000

// program returns a transformer that runs one program in both directions.
func program(t testing.TB, text string) pubsub.Transformer {
	t.Helper()
	transformer, err := JQ(text, text, maxOutput)
	if err != nil {
		t.Fatal(err)
	}
	return transformer
}

func TestJQDecodes(t *testing.T) {
	t.Setenv("RATATOSK_TEST_SECRET", "secret")
	for _, row := range []struct{ program, payload, want string }{
		{"{id}", `{"id":1,"other":2}`, `{"id":1}`},
		{"", `plain text`, `"plain text"`},
		{"fromjson | .a", `{"a":1}`, `1`},
		{"fromjson | .a", `"{\"a\":1}"`, `1`},
		{"env", `null`, `{}`},
	} {
		if got, err := program(t, row.program).Decode([]byte(row.payload)); err != nil || string(got) != row.want {
			t.Errorf("%s on %s: got %s (%v), want %s", row.program, row.payload, got, err, row.want)
		}
	}
}

func TestJQEncodesAStringAsItsText(t *testing.T) {
	for data, want := range map[string]string{`{"a":"x\ny"}`: "x\ny", `{"a":["x"]}`: `["x"]`} {
		if got, err := program(t, ".a").Encode([]byte(data)); err != nil || string(got) != want {
			t.Errorf("%s: got %q (%v), want %q", data, got, err, want)
		}
	}
}

func TestJQNamesTheProgramThatDoesNotCompile(t *testing.T) {
	for _, row := range []struct{ decode, encode, want string }{
		{"{", "", "decode: "},
		{"", "nosuchfunction", "encode: "},
		{"input", "", "decode: "},
	} {
		if _, err := JQ(row.decode, row.encode, maxOutput); err == nil || !strings.HasPrefix(err.Error(), row.want) {
			t.Errorf("%+v: got %v", row, err)
		}
	}
}

func TestJQRunsAreBounded(t *testing.T) {
	for text, want := range map[string]string{
		`error("no luck")`: "no luck",
		"empty":            "exactly one value",
		"repeat(.)":        "exactly one value",
		`"x" * 1001`:       "more than 1000 bytes",
		"until(false; .)":  "ran for more than 250ms",
		// These are small in memory, because their halves are shared, but huge as text.
		"reduce range(20) as $i (1; [., .])":       "more than 1000 bytes",
		"reduce range(20) as $i (1; {a: ., b: .})": "more than 1000 bytes",
	} {
		transformer := program(t, text)
		_, decodeErr := transformer.Decode([]byte("1"))
		_, encodeErr := transformer.Encode([]byte("1"))
		for _, err := range []error{decodeErr, encodeErr} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %s", text, err, want)
			}
		}
	}
}

func TestJQKeepsEveryDigit(t *testing.T) {
	transformer := program(t, ".n")
	rapid.Check(t, func(t *rapid.T) {
		number := rapid.StringMatching(`-?[1-9][0-9]{0,30}(\.[0-9]{1,30})?`).Draw(t, "number")
		if got, err := transformer.Decode([]byte(`{"n":` + number + `}`)); err != nil || string(got) != number {
			t.Fatalf("got %s (%v)", got, err)
		}
	})
}

func FuzzJQDecode(f *testing.F) {
	for _, seed := range []string{`{"a":[1e999,"\ud800"]}`, "text\x00", "\xff", ""} {
		f.Add([]byte(seed))
	}
	transformer := program(f, ".")
	f.Fuzz(func(t *testing.T, payload []byte) {
		got, err := transformer.Decode(payload)
		if err == nil && (!utf8.Valid(payload) || !json.Valid(got)) {
			t.Fatalf("%q gives %q", payload, got)
		}
	})
}
