package frame

import (
	"encoding/json"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func parseQuery(t *testing.T, text string) ([]Options, error) {
	t.Helper()
	query, err := url.ParseQuery(text)
	if err != nil {
		t.Fatal(err)
	}
	return QuerySubscriptions(query)
}

func TestQuerySubscriptions(t *testing.T) {
	a := Channel{Text: "a"}
	for text, want := range map[string][]Options{
		"since=oldest":                              nil,
		"channel=a&channel=b&since=oldest":          {{Channel: a, Since: "oldest"}, {Channel: Channel{Text: "b"}, Since: "oldest"}},
		`channel=a&id=x"&filter={}`:                 {{Channel: a, ID: []byte(`"x\""`), Filter: []byte("{}")}},
		"channel=a&limit=3&snapshot=1":              {{Channel: a, Limit: 3, Snapshot: true}},
		"channel=a&columns=x,y&columns=z&ops=":      {{Channel: a, Columns: []string{"x", "y", "z"}}},
		"channel=a&ops=o&ignore=i&transformer=json": {{Channel: a, Ops: []string{"o"}, Ignore: []string{"i"}, Transformer: "json"}},
	} {
		if got, err := parseQuery(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v (%v), want %+v", text, got, err, want)
		}
	}
}

func TestRefusedQueries(t *testing.T) {
	for text, want := range map[string]string{
		"group=":                   "group is not taken from a URL",
		"respond=true":             "respond is not taken from a URL",
		"limit=many":               "limit must be a whole number",
		"snapshot=yes":             "snapshot must be true or false",
		"channel=a&channel=b&id=x": "an id names one subscription",
	} {
		if _, err := parseQuery(t, text); pubsub.CodeOf(err) != pubsub.BadRequest || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func FuzzQuery(f *testing.F) {
	for _, seed := range []string{"channel=a&id=%22%ff&limit=1", "channel=a&channel=b&ops=x,y", "channel=a&group=g"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		query, _ := url.ParseQuery(text) // As in net/http, the readable part of a malformed query is used.
		all, err := QuerySubscriptions(query)
		if err != nil {
			if pubsub.CodeOf(err) != pubsub.BadRequest {
				t.Fatalf("the error does not blame the request: %v", err)
			}
			return
		}
		if len(all) != len(query["channel"]) {
			t.Fatalf("%q gives %d subscriptions", text, len(all))
		}
		for _, o := range all {
			if o.ID != nil && !json.Valid(o.ID) {
				t.Fatalf("%q gives the id %q", text, o.ID)
			}
		}
	})
}
