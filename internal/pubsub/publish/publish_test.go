package publish_test

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestAPublishIsAnsweredWithItsCursorOnlyOnceItIsStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		c := n.Subscribe("news", "")
		n.Link.SetFaults(memstore.Faults{HoldWrites: true})
		cursors := make(chan string, 1)
		go func() { cursors <- want.Must(n.TryPublish(memgateway.Operator, "news", "1", "")) }()
		time.Sleep(time.Second)
		want.Equal(t, "the answers while the disk is busy", len(cursors), 0)
		n.Link.SetFaults(memstore.Faults{})
		want.Equal(t, "the cursor", <-cursors, c.Expect("1")[0].Cursor)
	})
}

func TestMessagesAreStoredInTheOrderInWhichTheirPublishesBegan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		var sent []string
		for i := range 50 {
			in := asJSON(strconv.Itoa(i))
			in.Channel.Text = "local:news"
			receipt := want.Must(n.Service.Publish(t.Context(), memgateway.Operator, in))
			want.Equal(t, "the receipt's channel", receipt.Channel, "news")
			sent = append(sent, string(in.Data))
		}
		time.Sleep(time.Second)
		replay(n, "news").Expect(sent...)
	})
}

func TestAPayloadReachesSubscribersInItsFormat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		for _, in := range []service.Input{asJSON("1.10"), asText("1.10"), asText("\xff"), {Data: []byte("a"), Format: pubsub.Bytes}} {
			want.NoError(t, send(t, n, "news", in))
		}
		for i, f := range replay(n, "news").Expect("1.10", `"1.10"`, `"/w=="`, `"YQ=="`) {
			want.Equal(t, "is marked as base64: "+f.Text, gjson.Get(f.Text, "encoding").Str == "base64", i >= 2)
		}
	})
}

func TestARefusedPublishSaysWhyAndStoresNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		want.Refusal(t, send(t, n, "system:invalid", asJSON("1")), pubsub.ReadOnly, "own reports")
		want.Refusal(t, send(t, n, "cdc:todos", asJSON("1")), pubsub.ReadOnly, "write to the table")
		want.Refusal(t, send(t, n, "news*", asJSON("1")), pubsub.InvalidChannel, "is a pattern")
		want.Refusal(t, send(t, n, "redis:user.?", asJSON("1")), pubsub.InvalidChannel, "is a pattern")
		want.Refusal(t, send(t, n, "news", asText(strings.Repeat("x", 101))), pubsub.TooLarge, "has 101")
		want.Refusal(t, send(t, n, "news", service.Input{Key: strings.Repeat("k", 256)}), pubsub.TooLarge, "has 256")
		want.Refusal(t, send(t, n, "news", service.Input{Transformer: "missing"}), pubsub.BadRequest, "no transformer")
		replay(n, "*").Expect()
		want.NoError(t, send(t, n, "news", service.Input{Data: make([]byte, 100), Key: strings.Repeat("k", 255)}))
	})
}

func TestABrokerGetsAStringAsItsTextAndTheMessageComesBackOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		c := n.Subscribe("redis:a", "")
		want.Equal(t, "the cursor", n.Publish("redis:a", `"say \"hi\""`, `{"n":1}`), "")
		want.Equal(t, "what the broker got", broker.Sent("a"), []string{`say "hi"`, `{"n":1}`})
		c.Expect(`"say \"hi\""`, `"{\"n\":1}"`)
	})
}

func TestAPublishIsEncodedByItsOwnTransformerOrElseTheChannels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		define(t, n, "redis:a", `{"transformer":"words"}`)
		for _, transformer := range []string{"", "json", "default"} {
			in := asJSON(`["a","b"]`)
			in.Transformer = transformer
			want.NoError(t, send(t, n, "redis:a", in))
		}
		want.NoError(t, send(t, n, "redis:a", asText("a payload already")))
		want.Refusal(t, send(t, n, "redis:a", asJSON("7")), pubsub.InvalidMessage, "words cannot encode")
		want.Equal(t, "what the broker got", broker.Sent("a"), []string{"a b", `["a","b"]`, `["a","b"]`, "a payload already"})
	})
}

func TestASchemaJudgesWhatSubscribersWouldSee(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		define(t, n, "plain", `{"schema":{"type":"array","minItems":2}}`)
		define(t, n, "decoded", `{"schema":{"type":"array","minItems":2},"transformer":"words"}`)
		want.Refusal(t, send(t, n, "plain", asJSON("[1]")), pubsub.InvalidMessage, "minItems")
		want.Refusal(t, send(t, n, "plain", asText("[1,2]")), pubsub.InvalidMessage, "got string")
		want.Refusal(t, send(t, n, "decoded", asText("a")), pubsub.InvalidMessage, "minItems")
		want.Refusal(t, send(t, n, "decoded", asText("")), pubsub.InvalidMessage, "words cannot decode")
		n.Publish("plain", "[1,2]")
		n.Publish("decoded", `["a","b"]`)
		want.NoError(t, send(t, n, "decoded", asText("c d")))
		replay(n, "plain").Expect("[1,2]")
		replay(n, "decoded").Expect(`["a","b"]`, `["c","d"]`)
	})
}

func TestAChannelWithoutHistoryDeliversWithNoCursorAndStoresNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		define(t, n, "typing", `{"history":false}`)
		define(t, n, "redis:typing", `{"history":false}`)
		for _, channel := range []string{"typing", "redis:typing"} {
			c := n.Subscribe(channel, "")
			want.Equal(t, "the publisher's cursor", n.Publish(channel, `"a"`), "")
			want.Equal(t, "the event's cursor", c.Expect(`"a"`)[0].Cursor, "")
			replay(n, channel).Expect()
		}
		want.Equal(t, "the batches acknowledged", broker.Acknowledged(), 1)
	})
}

func TestAGroupOnAPatternMakesAChannelWithoutHistoryStoreItsEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		define(t, n, "room:typing", `{"history":false}`)
		want.Must(n.Admin.PutGroup(t.Context(), memgateway.Operator, "room:*", "workers", group.Settings{}))
		n.Publish("room:typing", "1")
		replay(n, "room:typing").Expect("1")
	})
}
