package source_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestABatchIsAcknowledgedOnlyOnceItIsStored(t *testing.T) {
	brokers := map[string]func() *memgateway.Broker{"no positions": memgateway.NewBroker, "positions": memgateway.NewReplayingBroker}
	for name, newBroker := range brokers {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				broker := newBroker()
				n := startBus(t, broker)
				c := n.Subscribe("bus:a", "")
				n.Link.SetFaults(memstore.Faults{HoldWrites: true, Stream: "log"})
				broker.Send("a", "1")
				c.Expect()
				want.Equal(t, "the batches acknowledged while the disk is busy", broker.Acknowledged(), 0)

				n.Link.SetFaults(memstore.Faults{})
				c.Expect(`"1"`)
				want.Equal(t, "the batches acknowledged", broker.Acknowledged(), 1)
			})
		})
	}
}

func TestABatchThatCannotBeStoredIsNotAcknowledgedAndLeavesAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		c := n.Subscribe("bus:a", "")
		n.Link.SetFaults(memstore.Faults{CutOff: true, Stream: "log"})
		broker.Send("a", "lost")
		time.Sleep(retried)
		n.Link.SetFaults(memstore.Faults{})
		time.Sleep(retried)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", "GAP:upstream")
		want.Equal(t, "the batches acknowledged", broker.Acknowledged(), 0)
	})
}

func TestABatchWhoseWriteGotNoAnswerIsNotStoredTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		n := startBus(t, broker)
		n.Subscribe("bus:a", "")
		n.Link.SetFaults(memstore.Faults{LoseAcks: true, Stream: "log"})
		broker.Send("a", "1")
		time.Sleep(retried)
		broker.Send("a", "2")
		n.Link.SetFaults(memstore.Faults{})
		time.Sleep(retried)
		want.Equal(t, "the log", stored(t, n, "bus:a"), []string{`"1"`, `"2"`})
	})
}

func TestABrokerIsMadeToWaitWhileTheDiskIsBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const messages = 24
		broker := memgateway.NewBroker()
		n := startBus(t, broker)
		n.Subscribe("bus:a", `"filter":{"never":true}`)
		n.Link.SetFaults(memstore.Faults{HoldWrites: true, Stream: "log"})
		payload := pubsub.Message{Data: make([]byte, 1<<20), Format: pubsub.Bytes}
		var taken atomic.Int64
		go func() {
			for range messages {
				broker.SendBatch("a", payload)
				taken.Add(1)
			}
		}()
		synctest.Wait()
		if taken.Load() == messages {
			t.Errorf("the gateway took all %d MiB while it could store none", messages)
		}
		n.Link.SetFaults(memstore.Faults{})
		synctest.Wait()
		want.Equal(t, "the batches acknowledged", broker.Acknowledged(), messages)
	})
}

func TestABatchTooLargeForOneEntryBecomesAGapAndIsNotAskedForAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		n := startBus(t, broker)
		c := n.Subscribe("bus:a", "")
		broker.SendBatch("a", slices.Repeat([]pubsub.Message{{Data: make([]byte, 1<<20)}}, 5)...)
		c.Expect("GAP:upstream")
		broker.SetDown(true)
		broker.Send("a", "next")
		broker.SetDown(false)
		time.Sleep(retried)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", `"next"`)
	})
}
