package source_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestAStandbyTakesOverABrokerAtOnceWhenItsReaderStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		leader, standby := startPair(t, memgateway.WithBroker("bus", broker))
		c := standby.Subscribe("bus:a", "")
		leader.StopRoles()
		time.Sleep(time.Second)
		broker.Send("a", "1")
		c.Expect("DISCONNECTED:upstream", "CONNECTED", "GAP:upstream", `"1"`)
	})
}

func TestAFailoverOfABrokerThatReplaysLosesAndRepeatsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		leader, standby := startPair(t, memgateway.WithBroker("bus", broker))
		c := standby.Subscribe("bus:a", "")
		broker.Send("a", "1")
		c.Expect(`"1"`)
		leader.Link.SetFaults(memstore.Faults{CutOff: true})
		broker.Send("a", "2")
		time.Sleep(takenOver)
		broker.Send("a", "3")
		c.Expect(`"2"`, `"3"`)
	})
}

func TestANodeThatWasCutOffStopsReadingItsBrokerAndStaysAStandby(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		deposed, successor := startPair(t, memgateway.WithBroker("bus", broker))
		c := successor.Subscribe("bus:a", "")
		deposed.Link.SetFaults(memstore.Faults{CutOff: true})
		time.Sleep(takenOver)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", "GAP:upstream")
		want.Equal(t, "the broker's subscriptions", broker.Subscriptions(), []string{"a"})

		deposed.Link.SetFaults(memstore.Faults{})
		time.Sleep(takenOver)
		broker.Send("a", "1")
		time.Sleep(retried)
		c.Expect(`"1"`)
		want.Equal(t, "the state on the deposed node", deposed.Sources.Statuses(t.Context(), false)[0].State, source.Standby)
	})
}

func TestAWriteThatADeposedNodeHadUnderWayIsNotStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewReplayingBroker()
		deposed, successor := startPair(t, memgateway.WithBroker("bus", broker))
		c := successor.Subscribe("bus:a", "")
		broker.Send("a", "1")
		c.Expect(`"1"`)

		// The node starts a write that hangs. So do the renewals of its lease, which lapses.
		deposed.Link.SetFaults(memstore.Faults{HoldWrites: true})
		broker.Send("a", "2")
		time.Sleep(takenOver)
		c.Expect(`"2"`) // The successor has stored it.

		deposed.Link.SetFaults(memstore.Faults{}) // Only now does the write reach the log.
		time.Sleep(time.Second)
		want.Equal(t, "the log", stored(t, successor, "bus:a"), []string{`"1"`, `"2"`})
	})
}

func TestAFailoverOfADatabaseLosesAndRepeatsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		deposed, successor := startPair(t, memgateway.WithDatabase(db))
		c := successor.Subscribe(memgateway.Todos, "")
		db.Insert(todo(1))
		c.ExpectChanges(change("insert", 1))
		deposed.Link.SetFaults(memstore.Faults{CutOff: true})
		db.Insert(todo(2))
		time.Sleep(takenOver)
		deposed.Link.SetFaults(memstore.Faults{})
		db.Insert(todo(3))
		time.Sleep(retried)
		c.ExpectChanges(change("insert", 2), change("insert", 3))
	})
}

// A process that was paused goes on with its next write before it sees that its context has ended.
func TestAStreamThatWakesOnADeposedNodeStoresNothing(t *testing.T) {
	for name, expired := range map[string]bool{"after the successor's entries": false, "after those entries have expired": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				db := &spiedDatabase{}
				deposed, successor := startPair(t, memgateway.WithDatabase(db))
				staleLog := db.latestLog()
				deposed.Link.SetFaults(memstore.Faults{CutOff: true})
				time.Sleep(takenOver)
				deposed.Link.SetFaults(memstore.Faults{})
				time.Sleep(takenOver)
				if expired {
					expireAll(successor)
				}

				stale := &event.Event{Channel: memgateway.Todos, Data: []byte(`{"op":"truncate"}`), Format: pubsub.JSON}
				if staleLog.Append(t.Context(), []*event.Event{stale}, []byte("1")) == nil {
					t.Error("the deposed node was told that its write is stored")
				}
				want.Equal(t, "the log", stored(t, successor, memgateway.Todos), nil)
			})
		})
	}
}
