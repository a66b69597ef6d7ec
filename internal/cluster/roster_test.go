package cluster

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestEveryNodeSeesEveryEntryByTopic(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, server *memstore.Server, a, b *testNode) {
		ann := a.add("ann")
		want.Equal(t, "the entries as Add returns", a.roster.On("room"), []*Entry[string]{{ID: ann, Node: a.ID, Topic: "room", Value: "ann"}})
		b.add("bob")
		b.roster.Offer(b.roster.NewID(), "hall", "cat")
		for _, n := range []*testNode{a, b, start(t, server.Connect())} {
			n.shows("room", "ann", "bob")
			n.shows("hall", "cat")
			want.Equal(t, "the number of entries", len(n.roster.All()), 3)
		}

		a.roster.Remove(ann)
		b.shows("room", "bob")
		b.wasTold("+ann", "+bob", "+cat", "-ann")
	})
}

func TestSyncWaitsForWhatOtherNodesAdded(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		b.link.SetFaults(memstore.Faults{HoldTails: true})
		synctest.Wait()
		a.add("ann")
		b.shows("room")
		time.AfterFunc(time.Second, func() { b.link.SetFaults(healthy) })
		want.NoError(t, b.roster.Sync(t.Context()))
		want.Equal(t, "the number of entries", len(b.roster.On("room")), 1)
	})
}

func TestADeadNodesEntriesAreRemovedAndPutBackIfItLives(t *testing.T) {
	withTwoNodes(t, func(_ *testing.T, _ *memstore.Server, a, b *testNode) {
		a.add("ann")
		b.add("bob")
		b.link.SetFaults(cutOff)
		time.Sleep(6 * time.Second)
		a.shows("room", "ann", "bob")
		time.Sleep(4 * time.Second)
		a.shows("room", "ann")

		b.link.SetFaults(healthy)
		time.Sleep(time.Minute)
		a.wasTold("+ann", "+bob", "-bob", "+bob")
	})
}

func TestTheEntriesOfANodeWhoseHeartbeatWasNeverSeenAreRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		gone := start(t, server.Connect())
		gone.add("ann")
		gone.tasks.Stop()
		later := start(t, server.Connect())
		later.shows("room", "ann")
		time.Sleep(10 * time.Second)
		later.shows("room")
	})
}

func TestChangesInTheBackgroundOutlastAnOutage(t *testing.T) {
	withTwoNodes(t, func(_ *testing.T, _ *memstore.Server, a, b *testNode) {
		ann := a.add("ann")
		a.link.SetFaults(cutOff)
		a.roster.Remove(ann)
		a.roster.Offer(a.roster.NewID(), "room", "bob")
		time.Sleep(2 * time.Second)
		b.shows("room", "ann")
		a.link.SetFaults(healthy)
		time.Sleep(time.Second)
		b.shows("room", "bob")
	})
}

func TestAnAddThatFailedLeavesNoEntryEvenIfItWasStored(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		a.link.SetFaults(memstore.Faults{LoseAcks: true})
		want.Refusal(t, a.roster.Add(t.Context(), a.roster.NewID(), "room", "ann"), pubsub.Unavailable, "try again")
		a.link.SetFaults(healthy)
		time.Sleep(time.Second)
		b.shows("room")
	})
}

func TestAnEntryThatIsWrittenTwiceIsToldOnce(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		id := a.add("ann")
		want.NoError(t, a.roster.Add(t.Context(), id, "room", "ann"))
		b.wasTold("+ann")
	})
}

func TestAStoppingNodeWritesItsLastRemovals(t *testing.T) {
	withTwoNodes(t, func(_ *testing.T, _ *memstore.Server, a, b *testNode) {
		ann := a.add("ann")
		a.link.SetFaults(cutOff)
		a.roster.Remove(ann)
		synctest.Wait()
		a.link.SetFaults(healthy)
		a.tasks.Stop()
		b.shows("room")
	})
}
