package cdc

import (
	"slices"
	"strings"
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

		log, u := &memLog{}, &unsettled{}
		for _, n := range commits {
			for range rapid.IntRange(1, 2).Draw(t, "appends") {
				events := []*event.Event{{Txn: base + n}, {Txn: base + n}}
				u.add(events, log.End())
				_ = log.Append(t.Context(), events, nil)
			}
			switch rapid.IntRange(0, 3).Draw(t, "then") {
			case 0:
				u.settle(m)
			case 1: // A restart keeps only the sum.
				span := u.span()
				u = &unsettled{}
				u.inherit(span)
			}
		}

		settled := log.End()
		if span := u.span(); span != nil {
			settled = span.After
		}
		f := seamFinder{moment: m, unseen: make(map[uint32]event.Position)}
		_ = log.Scan(t.Context(), "", settled, log.End(), f.add)
		seam := f.seam(log.End())
		for _, e := range log.all() {
			if sent := e.Pos > seam.Cut || e.Pos > seam.From && slices.Contains(seam.Late, e.Txn); sent == visible[e.Txn] {
				t.Fatalf("seam %+v: the event at %d of transaction %d is sent: %v", seam, e.Pos, e.Txn, sent)
			}
		}
		if u.settle(moment{xmax: base + 13}); u.span() != nil {
			t.Fatalf("%+v is unsettled though all is visible", u.span())
		}
	})
}

func TestUnreadableCheckpoints(t *testing.T) {
	for stored, want := range map[string]string{`{"version":2,"lsn":"x"}`: "newer gateway", `{"version":1}`: "damaged", `{"ver`: "damaged", ``: "damaged"} {
		if _, err := parseCheckpoint([]byte(stored)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", stored, err, want)
		}
	}
}
