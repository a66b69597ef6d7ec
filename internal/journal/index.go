package journal

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/event"
)

// The index says which mixed entries may hold a channel's events, so that
// reading a quiet channel does not mean reading all the busy ones. It lives in
// memory, at 8 bytes for each channel of each mixed entry. Entries from before
// this process started are indexed when a reader first wants them.
type index struct {
	wanted coalesce.Kick

	mu    sync.RWMutex
	from  uint64            // it covers the entries from here on
	marks map[lane][]uint64 // sequence number << 16 | tag, by sequence number
}

func newIndex(from uint64) *index {
	x := &index{wanted: coalesce.NewKick()}
	x.restart(from)
	return x
}

func (x *index) restart(from uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.from, x.marks = from, map[lane][]uint64{}
}

func (x *index) add(ln lane, seq uint64, events []*event.Event) {
	x.mu.Lock()
	defer x.mu.Unlock()
	marks := x.marks[ln]
	first := len(marks)
	for i, e := range events {
		if i == 0 || e.Channel != events[i-1].Channel {
			marks = append(marks, seq<<16|uint64(tagOf(e.Channel)))
		}
	}
	slices.Sort(marks[first:])
	x.marks[ln] = marks[:first+len(slices.Compact(marks[first:]))]
}

// covers reports whether the index knows all entries from seq on, and asks for the older ones if not.
func (x *index) covers(seq uint64) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if seq < x.from {
		x.wanted.Send()
	}
	return seq >= x.from
}

// next returns the first entry in [from, to] that may hold a selected event.
func (x *index) next(ln lane, s *Selection, from, to uint64) (seq uint64, found bool) {
	x.mu.RLock()
	marks, covered := x.marks[ln], from >= x.from // What marks holds never changes, so it is searched unlocked.
	x.mu.RUnlock()
	if !covered { // It was restarted meanwhile, and any entry may.
		return from, from <= to
	}
	first, _ := slices.BinarySearch(marks, from<<16)
	for _, mark := range marks[first:] {
		if mark>>16 > to {
			break
		}
		if s.mayWant(tag(mark)) {
			return mark >> 16, true
		}
	}
	return 0, false
}

// prune forgets the entries before first.
func (x *index) prune(first uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for ln, marks := range x.marks {
		keep, _ := slices.BinarySearch(marks, first<<16)
		x.marks[ln] = marks[keep:]
	}
}

func (l *Log) maintainIndex(ctx context.Context) {
	tick := time.NewTicker(10 * time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if bounds, err := l.stream.Bounds(ctx); err == nil {
				l.index.prune(bounds.First)
			}
		case <-l.index.wanted:
			if err := l.backfill(ctx); err != nil && ctx.Err() == nil {
				l.log.Warn("cannot index the log; reading its older part stays slow", "error", err)
			}
		case <-ctx.Done():
			return
		}
	}
}

// backfill extends the index back to the start of the log.
func (l *Log) backfill(ctx context.Context) error {
	x, older := l.index, newIndex(0)
	x.mu.RLock()
	end := x.from
	x.mu.RUnlock()
	for from := uint64(1); from < end; {
		msgs, through, err := l.stream.Range(ctx, l.subject(mixedLane("*.*")), from, end-1, pageEntries, 16*pageSize)
		if err != nil {
			return err
		}
		for _, m := range msgs {
			events, err := decode(m)
			if err != nil {
				return err
			}
			older.add(laneAt(m.Subject), m.Seq, events)
		}
		from = through + 1
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.from == end {
		for ln, marks := range older.marks {
			x.marks[ln] = append(marks, x.marks[ln]...)
		}
		x.from = 0
	}
	return nil
}
