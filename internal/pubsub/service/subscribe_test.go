package service_test

import (
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestRepeatingASubscriptionConfirmsItAndDuplicatesNoEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		c := n.Subscribe("news", "")
		want.NoError(t, c.Subscribe(memgateway.Options("local:news", `"presence":false`), []byte("7")))
		want.Refusal(t, c.TrySubscribe("news", `"limit":1`), pubsub.BadRequest, "other options")
		n.Publish("news", "1")
		want.Equal(t, "the ref", gjson.Get(c.Expect("CONNECTED", "1")[0].Text, "ref").Raw, "7")
	})
}

func TestAnIDLetsAConnectionSubscribeToAChannelTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		c := n.Subscribe("news", `"id":"low","filter":{"n":1}`)
		want.NoError(t, c.TrySubscribe("news", `"id":"high","filter":{"n":2}`))
		want.Refusal(t, c.TrySubscribe("other", `"id":"low","filter":{"n":1}`), pubsub.BadRequest, "to news")
		n.Publish("news", `{"n":1}`, `{"n":2}`)
		frames := c.Expect("CONNECTED", `{"n":1}`, `{"n":2}`)
		want.Equal(t, "the ids", []string{string(frames[1].ID), string(frames[2].ID)}, []string{`"low"`, `"high"`})
	})
}

func TestUnsubscribeEndsTheSubscriptionsThatItNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		c := n.Subscribe("news", "")
		for _, id := range []string{"1", "2", "3"} {
			want.NoError(t, c.TrySubscribe("news", `"id":`+id))
		}
		c.Take()
		news := frame.Channel{Text: "news"}
		unsubscribe := func(channel frame.Channel, id string) (ended []string) {
			want.NoError(t, c.Unsubscribe(channel, []byte(id), nil))
			for _, f := range c.Take() {
				want.Equal(t, "the frame", f.String(), "DISCONNECTED:unsubscribed")
				ended = append(ended, string(f.ID))
			}
			return ended
		}
		want.Equal(t, "what an id ends", unsubscribe(frame.Channel{}, "2"), []string{"2"})
		want.Equal(t, "what the channel ends first", unsubscribe(news, ""), []string{""})
		want.Equal(t, "what the channel ends next", unsubscribe(news, ""), []string{"1", "3"})
		want.Refusal(t, c.Unsubscribe(news, nil, nil), pubsub.NotFound, "no such subscription")
		n.Publish("news", "1")
		c.Expect()
	})
}

func TestASubscriptionEndsAtItsLimitAndMakesRoomForAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t, func(c *memgateway.Config) { c.Limits.Subscriptions = 1 })
		c := n.Subscribe("news", `"limit":2`)
		n.Publish("news", "1", "2", "3")
		c.Expect("1", "2", "DISCONNECTED:limit")
		want.NoError(t, c.TrySubscribe("other", ""))
		want.Equal(t, "the subscribed channels", c.Info().Channels, []string{"other"})
	})
}

func TestAStreamEndsWhenAllItsSubscriptionsHaveEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		c := n.Connect(memgateway.Operator)
		want.NoError(t, c.SubscribeAll([]frame.Options{memgateway.Options("a", `"limit":1`), memgateway.Options("b", `"limit":1`)}))
		n.Publish("a", "1")
		want.Equal(t, "the close code with one left", c.Closed(), 0)
		n.Publish("b", "2")
		c.Expect("CONNECTED", "CONNECTED", "1", "DISCONNECTED:limit", "2", "DISCONNECTED:limit")
		want.Equal(t, "the close code", c.Closed(), service.CloseShutdown)
	})
}

func TestSubscriptionsThatResumeTogetherGetTheLogsOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		for i, channel := range []string{"a", "b", "a", "b"} {
			n.Publish(channel, strconv.Itoa(i))
		}
		c := n.Connect(memgateway.Operator)
		want.NoError(t, c.SubscribeAll([]frame.Options{memgateway.Options("a", since("oldest")), memgateway.Options("b", since("oldest"))}))
		c.Expect("CONNECTED", "CONNECTED", "0", "1", "2", "3")
	})
}

func TestARefusedSubscriptionSaysWhyAndSendsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t, memgateway.WithDatabase(&memgateway.Database{}))
		define(t, n, "typing", channeldef.Definition{History: new(false)})
		c := n.Connect(memgateway.Operator)
		for _, bad := range []struct {
			channel, options string
			code             pubsub.Code
			text             string
		}{
			{"pg:jobs", "", pubsub.UnknownAdapter, "postgres:jobs"},
			{"news", `"limit":-1`, pubsub.BadRequest, "limit must be"},
			{"news", since("yesterday"), pubsub.BadRequest, "is no cursor"},
			{"news", `"filter":{"a":{"$near":1}}`, pubsub.InvalidFilter, "$near"},
			{"news", `"transformer":"missing"`, pubsub.BadRequest, "no transformer"},
			{"news", `"snapshot":true`, pubsub.BadRequest, "of one table"},
			{"cdc:public.*", `"snapshot":true`, pubsub.BadRequest, "of one table"},
			{"cdc:todos", `"snapshot":true,` + since("oldest"), pubsub.BadRequest, "leave one of them out"},
			{"news", `"prefetch":1`, pubsub.BadRequest, "give group too"},
			{"news", `"group":"g","limit":1`, pubsub.BadRequest, "keeps its own position"},
			{"typing", `"group":"g","respond":true`, pubsub.BadRequest, "history: false"},
			{"room:*", `"presence":{}`, pubsub.BadRequest, "is a pattern"},
		} {
			want.Refusal(t, c.TrySubscribe(bad.channel, bad.options), bad.code, bad.text)
		}
		asObject := frame.Options{Channel: frame.Channel{Adapter: "pigeon", Text: "pigeon.default:a"}}
		want.Refusal(t, c.Subscribe(asObject, nil), pubsub.UnknownAdapter, `"pigeon"`)
		c.Expect()
		want.Equal(t, "the subscriptions", c.Info().Subscriptions, 0)
		want.Refusal(t, (<-ask(t, n, "typing", "1")).err, pubsub.NoResponder, "nobody responds")
	})
}
