package event

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestAPositionShowsWhetherItsEntryHasMoreEvents(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seq := rapid.Uint64Range(1, 1<<40).Draw(t, "seq")
		events := make([]*Event, rapid.IntRange(1, 100).Draw(t, "events"))
		for i := range events {
			events[i] = new(Event)
		}
		Place(events, seq)
		previous := EndOf(seq - 1)
		for _, e := range events {
			if e.Pos <= previous {
				t.Fatalf("%x follows %x", e.Pos, previous)
			}
			want.Equal(t, "the event's entry", e.Pos.Entry(), seq)
			want.Equal(t, "the next entry of a reader just before it", previous.NextEntry(), seq)
			previous = e.Pos
		}
		want.Equal(t, "the last position", previous, EndOf(seq))
		want.Equal(t, "the next entry after it", previous.NextEntry(), seq+1)
	})
}

// Clients hold cursors that released gateways gave them.
func TestTheCursorsSpelling(t *testing.T) {
	want.Equal(t, "the cursor", LogID("k3v7qa2m").At(EndOf(7)), "k3v7qa2m-000000000007ffff")
	want.Equal(t, "the partial cursor", LogID("k3v7qa2m").Partial(EndOf(7)), "k3v7qa2m-000000000007ffff-p")
}
