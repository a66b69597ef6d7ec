package eventlog

import (
	"context"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const (
	indexShards = 1024
	// entryCost is what an entry counts towards a page beside its size, so that a page has a bounded number of entries.
	entryCost = pageSize / pageEntries
)

// The index of an embedded log says which entries hold a channel's events, so that a
// read costs what it returns, however large the log is. The index lives in memory, and
// takes 8 bytes for each channel of each entry. Entries from before this process
// started are indexed when a reader first wants them.
type index struct {
	extend coalesce.Kick

	mu     sync.RWMutex
	from   uint64                 // it knows the entries from here on
	wanted uint64                 // a reader has asked for the entries from here on
	shards [indexShards][]posting // divided by the channel's hash, each in the log's order
}

// A posting says that an entry holds events of a channel with some hash. From the top, it has
// the entry's sequence number, 5 bits for the entry's size as a power of two, and
// the 19 bits of the hash that follow those which choose the shard.
type posting uint64

const (
	postingHashBits = 19
	postingSeqShift = 24
)

func newPosting(seq uint64, size int, hash channelHash) posting {
	sizeBits := uint64(bits.Len(uint(size)))
	hashBits := uint64(hash) / indexShards % (1 << postingHashBits)
	return posting(seq<<postingSeqShift | sizeBits<<postingHashBits | hashBits)
}

func (p posting) seq() uint64                 { return uint64(p) >> postingSeqShift }
func (p posting) cost() int                   { return entryCost + 1<<(p>>postingHashBits&31) }
func (p posting) sameHash(other posting) bool { return (p^other)%(1<<postingHashBits) == 0 }

// postingsFrom returns the postings of the entries from seq on.
func postingsFrom(postings []posting, seq uint64) []posting {
	first, _ := slices.BinarySearch(postings, posting(seq<<postingSeqShift))
	return postings[first:]
}

func newIndex(from uint64) *index {
	return &index{extend: coalesce.NewKick(), from: from, wanted: from}
}

// restart forgets everything, and expects the entry from next.
func (x *index) restart(from uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.from = from
	x.wanted = from
	x.shards = [indexShards][]posting{}
}

func (x *index) add(seq uint64, size int, events []*event.Event) {
	const recent = 8 // A repeat that lies further back takes room, but does no harm.
	x.mu.Lock()
	defer x.mu.Unlock()
	for i, e := range events {
		if i > 0 && e.Channel == events[i-1].Channel {
			continue
		}
		hash := hashOf(e.Channel)
		shard := &x.shards[hash%indexShards]
		p := newPosting(seq, size, hash)
		if !slices.Contains((*shard)[max(0, len(*shard)-recent):], p) {
			*shard = append(*shard, p)
		}
	}
}

// find returns a page of the entries in [first, last] that may hold one of the hashes, and how far it looked.
// If the index does not reach back to first, it reports false, and asks to be extended.
func (x *index) find(hashes []channelHash, first, last uint64) (seqs []uint64, through uint64, known bool) {
	postings, through, known := x.collect(hashes, first, last)
	if !known {
		x.want(first)
		return nil, 0, false
	}
	slices.Sort(postings)
	postings = slices.CompactFunc(postings, func(a, b posting) bool { return a.seq() == b.seq() })
	cost := 0
	for _, p := range postings {
		if p.seq() > through {
			break
		}
		seqs = append(seqs, p.seq())
		cost += p.cost()
		if cost >= 4*pageSize {
			return seqs, p.seq(), true
		}
	}
	return seqs, through, true
}

// collect takes about a page of postings for each hash. Together they are complete up to through.
func (x *index) collect(hashes []channelHash, first, last uint64) (postings []posting, through uint64, known bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if first < x.from {
		return nil, 0, false
	}
	through = last
	for _, hash := range hashes {
		wanted := newPosting(0, 0, hash)
		cost := 0
		for _, p := range postingsFrom(x.shards[hash%indexShards], first) {
			if p.seq() > through {
				break
			}
			if !p.sameHash(wanted) {
				continue
			}
			postings = append(postings, p)
			cost += p.cost()
			if cost >= pageSize {
				through = p.seq()
				break
			}
		}
	}
	return postings, through, true
}

func (x *index) want(seq uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.wanted = min(x.wanted, seq)
	x.extend.Send()
}

// prune forgets the entries before first.
func (x *index) prune(first uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.from = max(x.from, first)
	x.wanted = max(x.wanted, first)
	for i, postings := range x.shards {
		x.shards[i] = postingsFrom(postings, first)
	}
}

// prepend takes over an index of the entries just before end, unless this index no longer begins at end.
func (x *index) prepend(older *index, end uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.from != end {
		return
	}
	for i, postings := range older.shards {
		x.shards[i] = append(postings, x.shards[i]...)
	}
	x.from = older.from
	x.wanted = min(x.wanted, older.from)
}

// maintainIndex prunes and extends the index until ctx ends.
func (l *Log) maintainIndex(ctx context.Context) {
	tick := time.NewTicker(10 * time.Second)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			l.cache.age()
		case <-l.index.extend:
		case <-ctx.Done():
			return
		}
		bounds, err := l.stream.Bounds(ctx)
		if err == nil {
			l.index.prune(bounds.First)
			err = l.extendIndex(ctx, bounds)
		}
		if err != nil && ctx.Err() == nil {
			l.logger.Warn("cannot index the log; reading its older part stays slow", "error", err)
		}
	}
}

// extendIndex makes the index reach back to where it is wanted. It at least doubles the index, so that this is seldom needed.
func (l *Log) extendIndex(ctx context.Context, bounds store.Bounds) error {
	l.index.mu.RLock()
	wanted := l.index.wanted
	end := l.index.from
	l.index.mu.RUnlock()
	if wanted >= end {
		return nil
	}
	length := bounds.Last + 1 - end
	doubled := end - min(end, length)
	older := newIndex(max(bounds.First, min(wanted, doubled)))
	for next := older.from; next < end; {
		records, through, err := l.stream.Range(ctx, ">", next, end-1, pageEntries, 16*pageSize)
		if err != nil {
			return err
		}
		for _, record := range records {
			if record.Seq != next { // Retention has overtaken this scan, and the index must not vouch for entries that it never saw.
				older.restart(record.Seq)
			}
			events, err := decode(record)
			if err != nil {
				return err
			}
			older.add(record.Seq, len(record.Data), events)
			next = record.Seq + 1
		}
		if next <= through {
			return nil // The rest has expired meanwhile.
		}
	}
	l.index.prepend(older, end)
	return nil
}
