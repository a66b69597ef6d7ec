package forward_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestEventsFromTheDefinitionOnAreCopiedInOrderToEachTarget(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.Publish("a", "0")
		g.define("b", `{"forward":["d"]}`)
		g.define("a", `{"forward":["b","c"]}`)
		g.Publish("a", "1", "2", "3")
		for _, target := range []string{"b", "c", "d"} {
			g.holds(target, "1", "2", "3")
		}
	})
}

func TestAForwardThatIsRemovedStopsAndStartsAfreshIfItComesBack(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"forward":["b","c"]}`)
		g.Publish("a", "1")
		g.holds("b", "1")
		g.define("a", `{"forward":["c"]}`)
		g.Publish("a", "2")
		g.define("a", `{"forward":["b","c"]}`)
		g.Publish("a", "3")
		g.holds("b", "1", "3")
		g.holds("c", "1", "2", "3")
	})
}

func TestAPrefixForwardsOnlyWhatNoLongerDefinitionGoverns(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("orders:*", `{"forward":["audit"]}`)
		g.define("orders:secret", `{}`)
		g.Publish("orders:secret", "1")
		g.Publish("orders:eu", "2")
		g.holds("audit", "2")
	})
}

func TestACopyKeepsItsFormatAndMeta(t *testing.T) {
	alone(t, func(t *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		target := g.Subscribe("b", "")
		g.store(&event.Event{Channel: "a", Data: []byte{0xff}, Format: pubsub.Bytes, Meta: []byte(`{"from":"ann"}`)})
		copied := target.Expect(`"/w=="`)[0]
		want.Equal(t, "the encoding and meta", gjson.Get(copied.Text, "[encoding,meta]").Raw, `["base64",{"from":"ann"}]`)
	})
}

// prefixed is a transformer for payloads such as n=1.
type prefixed struct{}

func (prefixed) Encode(data json.RawMessage) ([]byte, error) {
	return append([]byte("n="), data...), nil
}

func (prefixed) Decode(payload []byte) (json.RawMessage, error) {
	data, found := bytes.CutPrefix(payload, []byte("n="))
	if !found {
		return nil, errors.New("it has no prefix")
	}
	return data, nil
}

// onlyLetter demands that system:invalid holds one letter, with this data and a reason that begins so.
func (g gateway) onlyLetter(data, reason string) {
	g.t.Helper()
	time.Sleep(time.Second)
	frames := g.Subscribe(syschannel.Invalid, `"since":"oldest"`).Take()
	want.Equal(g.t, "the number of letters", len(frames), 1)
	letter := gjson.ParseBytes(frames[0].Data)
	if letter.Get("data").Raw != data || !strings.HasPrefix(letter.Get("reason").Str, reason) {
		g.t.Fatalf("got the letter %s, want one about %s with the reason %q", letter, data, reason)
	}
}

func TestACopyGoesThroughTheChannelsTransformer(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"transformer":"prefixed","forward":["b"]}`)
		g.store(&event.Event{Channel: "a", Data: []byte("junk")})
		g.store(&event.Event{Channel: "a", Data: []byte("n=1")})
		g.holds("b", "1")
		g.onlyLetter(`"junk"`, "transformer prefixed")
	}, func(c *memgateway.Config) { c.Transformers = map[string]pubsub.Transformer{"prefixed": prefixed{}} })
}

func TestACopyThatTheTargetRefusesIsReportedAndHoldsNothingUp(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("b", `{"schema":{"type":"number"}}`)
		g.define("a", `{"forward":["b"]}`)
		g.Publish("a", `"text"`, "2")
		g.holds("b", "2")
		g.onlyLetter(`"text"`, "forward to b: ")
	})
}
