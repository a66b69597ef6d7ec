package publish_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func publishOnce(n *memgateway.Node, channel, data string) (cursor string) {
	return want.Must(n.TryPublish(memgateway.Operator, channel, data, "key"))
}

func TestAKeyAppliesToOneChannelAcrossNodesForTenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		here, there := memgateway.Join(t, server), memgateway.Join(t, server)
		cursor := publishOnce(here, "a", "1")
		publishOnce(here, "b", "2")
		time.Sleep(10*time.Minute - time.Second)
		want.Equal(t, "the repeat's cursor", publishOnce(there, "a", "3"), cursor)
		time.Sleep(2 * time.Second)
		publishOnce(there, "a", "4")
		replay(here, "*").Expect("1", "2", "4")
	})
}

func TestAPublishThatGotNoAnswerCanBeRepeatedWithItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		n.Link.SetFaults(memstore.Faults{LoseAcks: true, Stream: "log"})
		_, err := n.TryPublish(memgateway.Operator, "a", "1", "key")
		want.Equal(t, "the code", pubsub.CodeOf(err), pubsub.Unavailable)
		n.Link.SetFaults(memstore.Faults{})
		n.Restart()
		cursor := publishOnce(n, "a", "1")
		want.Equal(t, "the event's cursor", replay(n, "a").Expect("1")[0].Cursor, cursor)
	})
}

func TestAKeyIsUsedUpOnlyByAPublishThatTheBrokerTook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := start(t)
		broker.SetDown(true)
		_, err := n.TryPublish(memgateway.Operator, "redis:a", "1", "key")
		want.Refusal(t, err, pubsub.Unavailable, "did not confirm")
		broker.SetDown(false)
		publishOnce(n, "redis:a", "2")
		publishOnce(n, "redis:a", "3")
		publishOnce(n, "redis:b", "4")
		want.Equal(t, "what the broker got", slices.Concat(broker.Sent("a"), broker.Sent("b")), []string{"2", "4"})
	})
}

func TestAKeyAppliesToAChannelWithoutHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t)
		define(t, n, "typing", `{"history":false}`)
		c := n.Subscribe("typing", "")
		publishOnce(n, "typing", "1")
		publishOnce(n, "typing", "2")
		c.Expect("1")
	})
}
