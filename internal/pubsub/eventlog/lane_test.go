package eventlog

import (
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// Released gateways have stored entries under these subjects, and reads find them by the same hash.
func TestTheStoredLanes(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		for text, subject := range map[string]string{"news": "local.default.494", "cdc.two:a": "cdc.two.mixed", "icon:block": "icon.default.2wxeb06fqlalm"} {
			want.Equal(t, "the lane that is read for "+text, string(laneFor(channel(text))), subject)
			pos := n.write(channel(text).String(), "1")
			want.Equal(t, "the last entry on "+subject, want.Must(n.stream.Last(t.Context(), subject)).Seq, pos.Entry())
		}
	})
}

func TestAMixedEntryIsFoundByLane(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		entry := event.AppendEntry(nil, []*event.Event{message("a", "1"), message("b", "2")})
		n.stream.Append(t.Context(), store.Write{Subject: "local.default.mixed", Data: entry})
		n.stop()
		p.open(t, roomy).holds("b", "2")
	})
}

func TestFoldedLanesCoverTheGivenOnesWithoutOverlap(t *testing.T) {
	const most = 2
	for name, c := range map[string]struct{ given, folded []lane }{
		"few stay as they are":        {[]lane{"a.x.2", "a.x.1"}, []lane{"a.x.1", "a.x.2"}},
		"many become the wildcard":    {[]lane{"a.x.1", "a.x.2", "a.x.3", "a.y.1"}, []lane{"a.x.*", "a.y.1"}},
		"a wildcard takes its origin": {[]lane{"a.x.1", "a.x.*", "b.x.1"}, []lane{"a.x.*", "b.x.1"}},
	} {
		want.Equal(t, name, fold(c.given, most), c.folded)
	}
}
