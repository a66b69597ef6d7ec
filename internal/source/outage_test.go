package source_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestAnOutageGivesDisconnectedThenConnectedThenAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		c := n.Subscribe("bus:a", "")
		broker.Send("a", "before")
		cursor := c.Expect(`"before"`)[0].Cursor

		broker.SetDown(true)
		broker.Send("a", "missed")
		time.Sleep(time.Minute)
		c.Expect("DISCONNECTED:upstream")
		broker.SetDown(false)
		time.Sleep(retried)
		broker.Send("a", "after")
		c.Expect("CONNECTED", "GAP:upstream", `"after"`)

		// The gap is in the log, so a client that was away is told too.
		n.Subscribe("bus:a", `"since":"`+cursor+`"`).Expect("GAP:upstream", `"after"`)
	})
}

func TestAnOutageOfABrokerThatReplaysGivesNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		c := startBus(t, broker).Subscribe("bus:a", "")
		broker.Send("a", "1")
		broker.SetDown(true)
		broker.Send("a", "2", "3")
		c.Expect(`"1"`, "DISCONNECTED:upstream")
		broker.SetDown(false)
		time.Sleep(retried)
		broker.Send("a", "4")
		c.Expect("CONNECTED", `"2"`, `"3"`, `"4"`)
	})
}

func TestABatchWithOnlyAPositionIsEnoughToReplayFrom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		c := startBus(t, broker).Subscribe("bus:a", "")
		broker.SendBatch("a")
		broker.SetDown(true)
		broker.Send("a", "1")
		broker.SetDown(false)
		time.Sleep(retried)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", `"1"`)
	})
}

func TestABrokerThatHasLostThePositionGivesAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		c := startBus(t, broker).Subscribe("bus:a", "")
		broker.Send("a", "1")
		broker.SetDown(true)
		broker.Send("a", "2")
		broker.Forget("a")
		broker.SetDown(false)
		time.Sleep(retried)
		broker.Send("a", "3")
		c.Expect(`"1"`, "DISCONNECTED:upstream", "CONNECTED", "GAP:upstream", `"3"`)
	})
}

func TestABrokersPositionOutlivesRetentionAndARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		n := startBus(t, broker)
		n.Subscribe("bus:a", "")
		broker.Send("a", "1")
		time.Sleep(2 * time.Second)
		expireAll(n)
		n.StopRoles()
		broker.Send("a", "2")
		n.Restart()
		n.Subscribe("bus:a", `"since":"oldest"`).Expect(`"2"`)
	})
}

func TestAConnectionThatGoesSilentIsNoticedWithin15Seconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		c := startBus(t, broker).Subscribe("bus:a", "")
		broker.Silence()
		time.Sleep(15 * time.Second)
		c.Expect("DISCONNECTED:upstream")
		time.Sleep(time.Second)
		c.Expect("CONNECTED", "GAP:upstream")
	})
}

func TestALostSubscriptionIsMadeAgainAndDisturbsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		lost, other := n.Subscribe("bus:a", ""), n.Subscribe("bus:b", "")
		broker.Refuse("a", errors.New("the queue was deleted"))
		time.Sleep(retried)
		broker.Send("b", "1")
		lost.Expect("DISCONNECTED:upstream")

		broker.Refuse("a", nil)
		time.Sleep(retried)
		broker.Send("a", "2")
		lost.Expect("CONNECTED", "GAP:upstream", `"2"`)
		other.Expect(`"1"`)
	})
}

func TestABrokerThatIsDownStopsNoOtherChannel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		down, up := memgateway.NewBroker(), memgateway.NewBroker()
		down.SetDown(true)
		n := memgateway.Start(t, memgateway.WithBroker("bus", down), memgateway.WithBroker("redis", up))
		want.NoError(t, n.Service.Ready(t.Context()))
		for _, channel := range []string{"news", "redis:a"} {
			c := n.Subscribe(channel, "")
			n.Publish(channel, `"hello"`)
			c.Expect(`"hello"`)
		}
	})
}
