package source_test

import (
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestClientsOnAllNodesShareOneSubscriptionToTheBroker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		leader, standby := startPair(t, memgateway.WithBroker("bus", broker))
		clients := []*memgateway.Client{leader.Subscribe("bus:a", ""), standby.Subscribe("bus:a", ""), standby.Subscribe("bus:a", "")}
		want.Equal(t, "the broker's subscriptions", broker.Subscriptions(), []string{"a"})
		broker.Send("a", "1", "2")
		broker.Send("b", "3")
		for _, c := range clients {
			c.Expect(`"1"`, `"2"`)
		}
	})
}

func TestANodeWithoutTheSettingsServesTheSourceThroughAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		server := memstore.NewServer()
		reader := memgateway.Join(t, server, memgateway.WithBroker("redis", broker))
		other := memgateway.Join(t, server)
		c := other.Subscribe("redis:a", "")
		want.Equal(t, "the cursor of a publish", other.Publish("redis:a", `"hello"`), "")
		c.Expect(`"hello"`)

		reader.StopRoles()
		c.Expect("DISCONNECTED:upstream")
		_, err := other.TryPublish(memgateway.Operator, "redis:a", "1", "")
		want.Refusal(t, err, pubsub.Unavailable, "did not confirm")
	})
}

func TestAChannelOfAnUnconfiguredSourceIsRefusedWithTheFix(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := memgateway.Start(t, memgateway.WithBroker("postgres", memgateway.NewBroker())).Connect(memgateway.Operator)
		want.Refusal(t, c.TrySubscribe("redis:a", ""), pubsub.UnknownNamespace, "--redis URL")
		want.Refusal(t, c.TrySubscribe("redis.cache:a", ""), pubsub.UnknownNamespace, "redis: {cache: {url: ...}}")
		want.Refusal(t, c.TrySubscribe("cdc.billing:a", ""), pubsub.UnknownNamespace, "postgres: {billing: {url: ...}}")
		want.Refusal(t, c.TrySubscribe("cdc:todos", ""), pubsub.NotFound, "--tables")
	})
}

func TestAChannelThatTheBrokerRefusesFailsAloneAndWorksOnceMended(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		other := n.Subscribe("bus:other", "")
		broker.Refuse("a", pubsub.Errorf(pubsub.NotFound, "there is no such exchange"))
		want.Refusal(t, n.Connect(memgateway.Operator).TrySubscribe("bus:a", ""), pubsub.NotFound, "no such exchange")

		broker.Refuse("a", nil)
		mended := n.Subscribe("bus:a", "")
		broker.Send("a", "1")
		broker.Send("other", "2")
		mended.Expect(`"1"`)
		other.Expect(`"2"`)
	})
}

func TestAChannelWhoseNameSaysWhereItStartsIsReadFromThere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const name = "block?from_height=42"
		broker := memgateway.NewReplayingBroker()
		n := memgateway.Start(t, memgateway.WithBroker("icon", broker))
		first := n.Subscribe("icon:"+name, "")
		broker.Send(name, "42")
		cursor := first.Expect(`"42"`)[0].Cursor
		broker.Send(name, "43")
		first.Expect(`"43"`)
		n.Subscribe("icon:"+name, "").Expect(`"42"`, `"43"`)

		n.Expire(cursor)
		n.Subscribe("icon:"+name, "").Expect("GAP:expired", `"43"`)
	})
}
