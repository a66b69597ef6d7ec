package jsonx

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

type settings struct {
	Name    string   `json:"name"`
	On      bool     `json:"on"`
	List    []string `json:"list"`
	Timeout Duration `json:"timeout"`
	Inner   struct {
		Count int `json:"count"`
	} `json:"inner"`
}

func TestDecodeSaysWhatIsWrongInTheClientsTerms(t *testing.T) {
	for text, want := range map[string]string{
		`[]`:                      "expected a JSON object, not array",
		`{"name":1}`:              `"name" must be a string, not number`,
		`{"on":"yes"}`:            `"on" must be true or false, not string`,
		`{"list":"a"}`:            `"list" must be a list, not string`,
		`{"inner":{"count":1.5}}`: `"count" must be a whole number, not number 1.5`,
		`{"title":"a"}`:           `unknown field "title"`,
		`{"timeout":5}`:           `"5" is no duration`,
		`{"timeout":"0s"}`:        `"0s" is no duration`,
	} {
		err := Decode([]byte(text), new(settings))
		if pubsub.CodeOf(err) != pubsub.BadRequest || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestANullDurationKeepsTheDefault(t *testing.T) {
	got := settings{Timeout: Duration(time.Second)}
	if err := Decode([]byte(`{"name":"a","timeout":null}`), &got); err != nil || got.Name != "a" || got.Timeout != Duration(time.Second) {
		t.Fatalf("got %+v (%v)", got, err)
	}
}

func TestADurationReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := Duration(rapid.Int64Min(1).Draw(t, "nanoseconds"))
		text, err := Marshal(want)
		if err != nil {
			t.Fatal(err)
		}
		var got Duration
		if err := Decode(text, &got); err != nil || got != want {
			t.Fatalf("%s gives %d (%v), want %d", text, got, err, want)
		}
	})
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{`{"name":"a","timeout":"1m"}`, `{"timeout":"-1s"}`, `{"inner":[]}`, `{`, ``} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var got settings
		if err := Decode(data, &got); err != nil && pubsub.CodeOf(err) != pubsub.BadRequest {
			t.Fatalf("the error does not blame the request: %v", err)
		}
		if got.Timeout < 0 {
			t.Fatalf("the timeout is %d", got.Timeout)
		}
	})
}
