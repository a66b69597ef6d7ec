package publish_test

import (
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// letters takes the letters that a subscriber to an error channel has got.
func letters(t *testing.T, c *memgateway.Client, count int) []syschannel.Letter {
	t.Helper()
	frames := c.Take()
	want.Equal(t, "the number of letters", len(frames), count)
	all := make([]syschannel.Letter, count)
	for i, f := range frames {
		want.NoError(t, json.Unmarshal(f.Data, &all[i]))
	}
	return all
}

func TestABrokersPayloadArrivesInAFormatThatItReallyHas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		c := n.Subscribe("redis:a", "")
		broker.Send("a", `{"n":1}`, "\xff")
		broker.SendBatch("a", pubsub.Message{Data: []byte(`{ "n": 1 }`), Format: pubsub.JSON}, pubsub.Message{Data: []byte("{"), Format: pubsub.JSON})
		c.Expect(`"{\"n\":1}"`, `"/w=="`, `{"n":1}`, `"{"`)
	})
}

func TestABrokersTopicAndHeadersReachTheSubscriber(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		c := n.Subscribe("redis:user.*", "")
		broker.SendBatch("user.*", pubsub.Message{Data: []byte("a"), Topic: "user.7", Meta: map[string]any{"trace": 1}})
		f := c.Expect(`"a"`)[0]
		want.Equal(t, "the topic", f.Topic, "redis:user.7")
		want.Equal(t, "the meta", gjson.Get(f.Text, "meta").Raw, `{"trace":1}`)
	})
}

func TestABrokersInvalidMessageGoesToSystemInvalidAndTheStreamGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		define(t, n, "redis:a", `{"schema":{"type":"object","required":["id"]}}`)
		c, invalid := n.Subscribe("redis:a", ""), n.Subscribe("system:invalid", "")
		broker.Send("a", `{"di":1}`, "no JSON", `{"id":1}`)
		c.Expect(`"{\"id\":1}"`)
		got := letters(t, invalid, 2)
		for i, data := range []string{`"{\"di\":1}"`, `"no JSON"`} {
			want.Equal(t, "the letter's channel and data", []string{got[i].Channel, string(got[i].Data)}, []string{"redis:a", data})
			want.Equal(t, "the reason names the schema", strings.Contains(got[i].Reason, "schema of redis:a"), true)
		}
	})
}

func TestABrokersMessageOverTheLimitLeavesAGapAndALetter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		c, invalid := n.Subscribe("redis:a", ""), n.Subscribe("system:invalid", "")
		largest := strings.Repeat("x", 100)
		broker.Send("a", largest+"x", largest)
		c.Expect("GAP:upstream", `"`+largest+`"`)
		want.Equal(t, "the reason", letters(t, invalid, 1)[0].Reason, "a message may have 100 bytes, and this one has 101")
	})
}

func TestAMessageThatNobodyIsThereForIsAlsoADeadLetterOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		define(t, n, "jobs", `{"deadletter":true}`)
		dead := n.Subscribe("system:deadletter", "")
		n.Publish("undefined", "0")
		publishOnce(n, "jobs", "1")
		publishOnce(n, "jobs", "1")
		subscriber := replay(n, "jobs")
		n.Publish("jobs", "2")
		subscriber.Expect("1", "2")
		want.Equal(t, "the letters", letters(t, dead, 1), []syschannel.Letter{{Channel: "jobs", Reason: "no_subscriber", Data: []byte("1")}})
	})
}

func TestAMessageUnderABrokersPatternIsNoDeadLetterIfItsOwnChannelHasSomebody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		define(t, n, "redis:user.*", `{"deadletter":true}`)
		dead := n.Subscribe("system:deadletter", "")
		n.Subscribe("redis:user.1", "")
		broker.SendBatch("user.*", pubsub.Message{Topic: "user.1"}, pubsub.Message{Topic: "user.2"})
		want.Equal(t, "the letter's topic", letters(t, dead, 1)[0].Topic, "redis:user.2")
	})
}
