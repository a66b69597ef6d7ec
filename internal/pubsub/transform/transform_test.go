package transform

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/limits"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// both is a transformer that does the same in both directions.
type both func([]byte) ([]byte, error)

func (f both) Decode(payload []byte) (json.RawMessage, error) { return f(payload) }
func (f both) Encode(data json.RawMessage) ([]byte, error)    { return f(data) }

func newSet(t *testing.T) *Set {
	t.Helper()
	s, err := NewSet(map[string]pubsub.Transformer{
		"fails":  both(func([]byte) ([]byte, error) { return nil, errors.New("no luck") }),
		"panics": both(func([]byte) ([]byte, error) { panic("oops") }),
	}, limits.Limits{MessageSize: 20, JSONDepth: 2})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestBuiltInNamesCannotBeReplaced(t *testing.T) {
	for _, name := range []string{"", Default, JSON} {
		if _, err := NewSet(map[string]pubsub.Transformer{name: identity{}}, limits.Limits{}); err == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

func TestResolve(t *testing.T) {
	s := newSet(t)
	for name, want := range map[string]string{"": "", Default: "", JSON: JSON, "fails": "fails"} {
		if got, err := s.Resolve(name); err != nil || got != want {
			t.Errorf("%q: got %q (%v), want %q", name, got, err, want)
		}
	}
	_, err := s.Resolve("xml")
	if pubsub.CodeOf(err) != pubsub.BadRequest || !strings.HasSuffix(err.Error(), "there are default, fails, json, panics") {
		t.Errorf("an unknown name: got %v", err)
	}
}

func TestTheJSONTransformer(t *testing.T) {
	s := newSet(t)
	if got, err := s.Decode(JSON, []byte("\uFEFF{ \"a\": 1.10 }")); err != nil || string(got) != `{"a":1.10}` {
		t.Errorf("Decode gives %s (%v)", got, err)
	}
	if got, err := s.Encode(JSON, []byte(`"quoted"`)); err != nil || string(got) != `"quoted"` {
		t.Errorf("Encode gives %s (%v)", got, err)
	}
	for payload, want := range map[string]string{"text": "not valid JSON", "[[[]]]": "nested 2 deep"} {
		if _, err := s.Decode(JSON, []byte(payload)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", payload, err, want)
		}
	}
}

func TestEveryFailureOfATransformerBecomesAnError(t *testing.T) {
	s := newSet(t)
	input := []byte(strings.Repeat("1", 21))
	for name, want := range map[string]string{
		"fails":   "no luck",
		"panics":  "panic: oops",
		"missing": `no transformer "missing"`,
		JSON:      "21 bytes, and a message may have 20",
	} {
		for direction, run := range map[string]func(string, []byte) ([]byte, error){"Decode": s.Decode, "Encode": s.Encode} {
			if _, err := run(name, input); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s with %s: got %v, want %s", direction, name, err, want)
			}
		}
	}
}
