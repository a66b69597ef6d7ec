package eventlog

import (
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// next demands that the window has what follows a position, and returns its data.
func (n *node) next(after event.Position) string {
	n.t.Helper()
	synctest.Wait()
	page, inMemory := n.Next(nil, after)
	want.Equal(n.t, "whether the events are in memory", inMemory, true)
	return dataOf(page.Events)
}

func TestAWatcherIsWokenAndGivenOnlyLaterEvents(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.write("a", "before")
		from := want.Must(n.Watch(t.Context(), channel("a")))
		defer n.Unwatch(channel("a"))
		synctest.Wait()
		changed := n.Changed()
		n.write("a", "1", "2")
		want.Equal(t, "the data", n.next(from), "1 2")
		want.Equal(t, "whether the watcher was woken", isClosed(changed), true)
	})
}

func TestAShortResumeNeedsNoStore(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		want.Must(n.Watch(t.Context(), channel("a")))
		want.Must(n.Watch(t.Context(), channel("busy")))
		for _, data := range []string{"1", "2", "3"} {
			for range 300 {
				n.submit(message("busy", ""), "")
			}
			n.write("a", data)
		}
		synctest.Wait()
		n.link.SetFaults(memstore.Faults{FailReads: true})
		n.holds("a", "1 2 3")
	})
}

func TestAFullWindowLeavesItsOldestEventsToTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		n.write("a", "1")
		large := filler(1024)
		var before event.Position
		for range windowSize / len(large) / 2 {
			before = n.write("large", large)
		}
		n.write("a", "2")
		_, inMemory := n.Next(nil, event.EndOf(0))
		want.Equal(t, "whether the oldest event is in memory", inMemory, false)
		want.Equal(t, "the newest data", n.next(before), "2")
		n.holds("a", "1 2")
	})
}
