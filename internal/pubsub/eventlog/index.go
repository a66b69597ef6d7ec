package eventlog

import (
	"context"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const indexShards = 1024

// The index of an embedded log says which entries hold a channel's events, so
// that a read costs what it returns, however large the log. It lives in memory,
// at 8 bytes for each channel of each entry. Entries from before this process
// started are indexed when a reader first wants them.
type index struct {
	kick coalesce.Kick

	mu     sync.RWMutex
	from   uint64              // it knows the entries from here on
	wanted uint64              // a reader has asked for those from here on
	shards [indexShards][]mark // by tag, each in the log's order
}

// A mark says that an entry has a tag. From the top: its sequence number, 5 bits
// for the length in bits of its size, and the 19 bits of the tag above the shard's.
type mark uint64

const markTagBits, markSeqShift = 19, 24

func markOf(seq uint64, size int, t tag) mark {
	return mark(seq<<markSeqShift | uint64(bits.Len(uint(size)))<<markTagBits | uint64(t)/indexShards%(1<<markTagBits))
}

func (m mark) seq() uint64        { return uint64(m) >> markSeqShift }
func (m mark) size() int          { return 1 << (m >> markTagBits & 31) }
func (m mark) is(other mark) bool { return (m^other)%(1<<markTagBits) == 0 }

// from returns the marks of the entries from seq on.
func from(marks []mark, seq uint64) []mark {
	first, _ := slices.BinarySearch(marks, mark(seq<<markSeqShift))
	return marks[first:]
}

func newIndex(from uint64) *index { return &index{kick: coalesce.NewKick(), from: from, wanted: from} }

func (x *index) restart(from uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.from, x.wanted, x.shards = from, from, [indexShards][]mark{}
}

func (x *index) add(seq uint64, size int, events []*event.Event) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for i, e := range events {
		if i > 0 && e.Channel == events[i-1].Channel {
			continue
		}
		t := tagOf(e.Channel)
		shard, m := &x.shards[t%indexShards], markOf(seq, size, t)
		if !slices.Contains(from((*shard)[max(0, len(*shard)-8):], seq), m) { // A repeat that slips through does no harm.
			*shard = append(*shard, m)
		}
	}
}

// find returns a page of the entries in [first, last] that may hold one of the tags,
// and how far it looked. It reports false, and sets about mending that, if it does not know them all.
func (x *index) find(tags []tag, first, last uint64) (entries []mark, through uint64, known bool) {
	x.mu.RLock()
	if known = first >= x.from; known {
		for _, t := range tags {
			found, wanted := 0, markOf(0, 0, t)
			for _, m := range from(x.shards[t%indexShards], first) {
				if m.seq() > last {
					break
				}
				if m.is(wanted) {
					entries = append(entries, m)
					if found += m.size() + smallestShare; found >= pageSize {
						last = m.seq()
						break
					}
				}
			}
		}
	}
	x.mu.RUnlock()
	if !known {
		x.want(first)
		return nil, 0, false
	}
	slices.Sort(entries)
	entries = slices.CompactFunc(entries, func(a, b mark) bool { return a.seq() == b.seq() })
	size := 0
	for i, m := range entries {
		if m.seq() > last {
			return entries[:i], last, true
		}
		if size += m.size() + smallestShare; size >= 4*pageSize {
			return entries[:i+1], m.seq(), true
		}
	}
	return entries, last, true
}

// smallestShare is what an entry counts towards a page beside its size, so that a page has a bounded number.
const smallestShare = pageSize / pageEntries

func (x *index) want(seq uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.wanted = min(x.wanted, seq)
	x.kick.Send()
}

// prune forgets the entries before first.
func (x *index) prune(first uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.from, x.wanted = max(x.from, first), max(x.wanted, first)
	for i, marks := range x.shards {
		x.shards[i] = from(marks, first)
	}
}

func (l *Log) maintainIndex(ctx context.Context) {
	tick := time.NewTicker(10 * time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			l.shared.sweep()
		case <-l.index.kick:
		case <-ctx.Done():
			return
		}
		bounds, err := l.stream.Bounds(ctx)
		if err == nil {
			l.index.prune(bounds.First)
			err = l.backfill(ctx, bounds)
		}
		if err != nil && ctx.Err() == nil {
			l.log.Warn("cannot index the log; reading its older part stays slow", "error", err)
		}
	}
}

// backfill extends the index back to where it is wanted, and at least to twice its length, so that it is seldom done.
func (l *Log) backfill(ctx context.Context, bounds natsstore.Bounds) error {
	x := l.index
	x.mu.RLock()
	start, end := x.wanted, x.from
	x.mu.RUnlock()
	if start >= end {
		return nil
	}
	start = max(bounds.First, min(start, end-min(end, bounds.Last+1-end)))
	older := newIndex(start)
	for seq := start; seq < end; {
		msgs, through, err := l.stream.Range(ctx, ">", seq, end-1, pageEntries, 16*pageSize)
		if err != nil {
			return err
		}
		for _, m := range msgs {
			if m.Seq != seq { // Retention has overtaken it, and the index must not vouch for what it never saw.
				older.restart(m.Seq)
			}
			events, err := decode(m)
			if err != nil {
				return err
			}
			older.add(m.Seq, len(m.Data), events)
			seq = m.Seq + 1
		}
		if seq <= through {
			return nil // All of it has expired meanwhile.
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.from == end {
		for i, marks := range older.shards {
			x.shards[i] = append(marks, x.shards[i]...)
		}
		x.from, x.wanted = older.from, min(x.wanted, older.from)
	}
	return nil
}
