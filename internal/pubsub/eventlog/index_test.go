package eventlog

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// indexed returns the entries that a read of a channel would fetch, or nil if the index cannot say.
func (n *node) indexed(on string, first uint64) []uint64 {
	seqs, _, _ := n.index.find(selection(on).hashes, first, n.Head().Entry())
	return seqs
}

func TestOlderEntriesAreIndexedOnceAReaderWantsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := embeddedPlace()
		n := p.open(t, roomy)
		n.write("a", "1")
		n.write("b", "2")
		n.stop()
		n = p.open(t, roomy)
		n.write("a", "3")
		n.holds("a", "1 3")
		synctest.Wait()
		want.Equal(t, "the entries of a", n.indexed("a", 1), []uint64{1, 3})
		want.Equal(t, "the entries of b", n.indexed("b", 1), []uint64{2})
		n.holds("a", "1 3")
	})
}

func TestIndexingIsTriedAgainAfterAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := embeddedPlace()
		n := p.open(t, roomy)
		n.write("a", "1")
		n.stop()
		n = p.open(t, roomy)
		n.link.SetFaults(memstore.Faults{FailReads: true})
		want.Equal(t, "the entries before indexing", n.indexed("a", 1), nil)
		synctest.Wait()
		n.link.SetFaults(memstore.Faults{})
		time.Sleep(time.Minute)
		want.Equal(t, "the entries", n.indexed("a", 1), []uint64{1})
	})
}

func TestTheIndexForgetsWhatExpired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := embeddedPlace()
		n := p.open(t, roomy)
		n.write("a", "1", "2", "3")
		p.server.Expire("log", 2)
		time.Sleep(time.Minute)
		synctest.Wait()
		want.Equal(t, "the entries from the first", n.indexed("a", 1), nil)
		want.Equal(t, "the entries from the third", n.indexed("a", 3), []uint64{3})
		n.index.mu.RLock()
		defer n.index.mu.RUnlock()
		want.Equal(t, "the postings kept", len(n.index.shards[hashOf("a")%indexShards]), 1)
	})
}

func TestAMixedEntryIsFetchedOnceAndKeptWhileItIsRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		n.writeTogether(message("a", "1"), message("b", "2"))
		n.forgetWindow()
		n.holds("a", "1")

		n.link.SetFaults(memstore.Faults{FailReads: true})
		for range 10 {
			time.Sleep(6 * time.Second)
			n.holds("b", "2")
		}
		time.Sleep(time.Minute)
		_, err := n.Read(t.Context(), selection("b"), event.EndOf(0), n.Head())
		want.Refusal(t, err, pubsub.Unavailable, "out of reach")
	})
}

func TestWhatReadersDeriveDoesNotStayInTheCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		n.writeTogether(message("a", "1"), message("b", "2"))
		n.forgetWindow()
		events, _ := n.readAll("a")
		events[0].Memo.Store("a frame")
		events, _ = n.readAll("a")
		want.Equal(t, "the memo", events[0].Memo.Load(), nil)
	})
}
