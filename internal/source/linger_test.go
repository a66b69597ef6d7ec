package source_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

const linger = 2 * time.Minute

func TestAChannelIsListenedToForAsLongAsItHasAClientOnAnyNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		_, standby := startPair(t, memgateway.WithBroker("bus", broker))
		leaves, stays := standby.Subscribe("bus:a", ""), standby.Subscribe("bus:a", "")
		leaves.Drop()
		time.Sleep(linger + retried)
		broker.Send("a", "1")
		stays.Expect(`"1"`)
	})
}

func TestAClientThatReturnsWithinTheLingerTimeMissesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		c := n.Subscribe("bus:a", "")
		broker.Send("a", "1")
		cursor := c.Expect(`"1"`)[0].Cursor
		c.Drop()
		time.Sleep(linger - 2*time.Second)
		broker.Send("a", "2")
		n.Subscribe("bus:a", `"since":"`+cursor+`"`).Expect(`"2"`)
	})
}

func TestAClientThatReturnsAfterTheLingerTimeGetsAGap(t *testing.T) {
	// A position is dropped with the subscription, so that the next client is not sent all that has come since.
	brokers := map[string]func() *memgateway.Broker{"no positions": memgateway.NewBroker, "positions": memgateway.NewReplayingBroker}
	for name, newBroker := range brokers {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				broker := newBroker()
				n := startBus(t, broker)
				c := n.Subscribe("bus:a", "")
				broker.Send("a", "1")
				cursor := c.Expect(`"1"`)[0].Cursor
				c.Drop()
				time.Sleep(linger + 2*time.Second)
				want.Equal(t, "the broker's subscriptions", broker.Subscriptions(), nil)

				broker.Send("a", "missed")
				c = n.Subscribe("bus:a", `"since":"`+cursor+`"`)
				broker.Send("a", "2")
				c.Expect("GAP:upstream", `"2"`)
			})
		})
	}
}
