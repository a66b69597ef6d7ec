package frame

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestChannelsAsObjects(t *testing.T) {
	for object, want := range map[string]string{
		`{"name":"redis:x"}`: "local.default:redis:x",
		`{"adapter":"redis","namespace":"cache","name":"orders","backend":"default"}`: "redis.cache:orders",
		`{"adapter":"rabbitmq","name":["amq.topic","*.error"]}`:                       "rabbitmq.default:amq.topic/*.error",
		`{"adapter":"icon","name":{"source":"block","from_height":42}}`:               "icon.default:block?from_height=42",
		`{"name":"a","backend":"other"}`:                                              "invalid_channel",
		`{"adapter":"redis:a","name":"b"}`:                                            "invalid_channel",
		`{"adapter":"redis","name":["a","b"]}`:                                        "invalid_channel",
		`{"adaptor":"redis","name":"a"}`:                                              "invalid_channel",
		`7`:                                                                           "invalid_channel",
	} {
		f, err := Parse([]byte(`{"type":"subscribe","channel":`+object+"}"), 128)
		if got := f.Channel.Text + string(pubsub.CodeOf(err)); got != want {
			t.Errorf("%s: got %q (%v), want %q", object, got, err, want)
		}
	}
}

// Whatever a client sends, what is echoed or passed on from it makes a frame that is one line of valid JSON.
func FuzzParse(f *testing.F) {
	for _, text := range []string{
		`{"type":"subscribe","channel":{"name":"a"},"id":[1, 2],"ref":"\n","filter":{"a":1}}`,
		"{\"type\":\"publish\",\"channel\":\"a\",\"data\":{\n\"a\": \"\\ud800\"}}",
		`{"type":"publish","data":"/w==","encoding":"base64"}`,
		"{\"ref\":{\"a\":\n\xff", `{"timeout":5}`, strings.Repeat("[", 200),
	} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		c, err := Parse(message, 128)
		if pubsub.CodeOf(err) == pubsub.Unavailable {
			t.Fatalf("the error has no code: %v", err)
		}
		data, format, _ := Payload(c.Data, c.Encoding)
		item := Item{Fields{Type: Event, Channel: c.Channel.Text, Reason: string(message), Data: data, Format: format, Err: err, Ref: c.Ref}.Encode(), TagOf(c.ID)}
		text := item.Append(nil)
		if !json.Valid(text) || !utf8.Valid(text) || strings.ContainsAny(string(text), "\r\n") || len(text) != item.Len() {
			t.Fatalf("it makes the frame %q", text)
		}
	})
}
