package cdc

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// TestSeamProperty streams transactions whose ids wrap around, some of them still
// invisible, and checks that a client would get exactly the changes that the snapshot lacks.
func TestSeamProperty(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := uint32(rapid.SampledFrom([]int64{3, 1<<31 - 5, 1<<32 - 5}).Draw(t, "base"))
		commits := rapid.Permutation([]uint32{0, 1, 2, 3, 4, 10, 11, 12}).Draw(t, "commit order")
		horizon := rapid.Uint32Range(0, 13).Draw(t, "xmax")
		m, visible := moment{xmax: base + horizon}, make(map[uint32]bool)
		for _, n := range commits {
			if visible[base+n] = n < horizon && rapid.Bool().Draw(t, "ended"); n < horizon && !visible[base+n] {
				m.running = append(m.running, base+n)
			}
		}
		slices.Sort(m.running)

		log, u := &memLog{}, &invisibleSet{}
		for _, n := range commits {
			for range rapid.IntRange(1, 2).Draw(t, "appends") {
				events := []*event.Event{{Txn: base + n}, {Txn: base + n}}
				u.add(events, log.End())
				_ = log.Append(t.Context(), events, nil)
			}
			switch rapid.IntRange(0, 3).Draw(t, "then") {
			case 0:
				u.forgetVisible(m)
			case 1: // A restart keeps only the sum.
				span := u.span()
				u = &invisibleSet{}
				u.inherit(span)
			}
		}

		visibleUpTo := log.End()
		if span := u.span(); span != nil {
			visibleUpTo = span.After
		}
		f := seamFinder{moment: m, unseen: make(map[uint32]event.Position)}
		_ = log.Scan(t.Context(), "", visibleUpTo, log.End(), f.add)
		seam := f.seam(log.End())
		for _, e := range log.all() {
			if sent := e.Pos > seam.Cut || e.Pos > seam.From && slices.Contains(seam.Late, e.Txn); sent == visible[e.Txn] {
				t.Fatalf("seam %+v: the event at %d of transaction %d is sent: %v", seam, e.Pos, e.Txn, sent)
			}
		}
		if u.forgetVisible(moment{xmax: base + 13}); u.span() != nil {
			t.Fatalf("%+v is kept though all is visible", u.span())
		}
	})
}
