package eventlog

import (
	"context"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	sharedSize    = 32 << 20
	largestShared = 512 << 10 // A larger entry is a table's backlog, which one reader takes whole.
)

// shared keeps mixed entries that were read of late, decoded. When thousands of
// clients resume at once, each wants a few events of the same entries.
//
// It has two generations: what is used moves to the young one, and the old one is dropped whole.
type shared struct {
	loading sync.Mutex // so that readers who want the same entries fetch them once

	mu         sync.Mutex
	young, old map[uint64]*sharedEntry
	size       int // of young
}

type sharedEntry struct {
	events []*event.Event
	tags   []tag
	size   int
}

func newSharedEntry(events []*event.Event) *sharedEntry {
	e := &sharedEntry{events: events, tags: appendTags(nil, events)}
	for _, ev := range events {
		e.size += eventOverhead + ev.Size()
	}
	return e
}

// appendSelected appends copies, so that what readers derive from them does not stay here.
func (e *sharedEntry) appendSelected(to []*event.Event, s *Selection) []*event.Event {
	for i, t := range e.tags {
		if s.mayWant(t) && s.channels.Matches(e.events[i]) {
			to = append(to, new(*e.events[i]))
		}
	}
	return to
}

// load returns the entries of marks, from memory where it can.
func (l *Log) load(ctx context.Context, marks []mark) ([]*sharedEntry, error) {
	entries := make([]*sharedEntry, len(marks))
	if l.shared.fill(entries, marks) == nil {
		return entries, nil
	}
	l.shared.loading.Lock()
	defer l.shared.loading.Unlock()
	msgs, err := l.stream.Get(ctx, l.shared.fill(entries, marks))
	if err != nil {
		return nil, err
	}
	for i := range entries {
		if entries[i] != nil {
			continue
		}
		events, err := decode(msgs[0])
		if err != nil {
			return nil, err
		}
		if entries[i] = newSharedEntry(events); laneAt(msgs[0].Subject).mixed() && entries[i].size < largestShared {
			l.shared.put(msgs[0].Seq, entries[i])
		}
		msgs = msgs[1:]
	}
	return entries, nil
}

// fill sets the entries that it has, and returns the sequence numbers of those that are still missing.
func (c *shared) fill(entries []*sharedEntry, marks []mark) (missing []uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, m := range marks {
		if entries[i] == nil {
			entries[i] = c.get(m.seq())
		}
		if entries[i] == nil {
			missing = append(missing, m.seq())
		}
	}
	return missing
}

func (c *shared) get(seq uint64) *sharedEntry {
	e := c.young[seq]
	if e == nil {
		if e = c.old[seq]; e != nil {
			c.keep(seq, e)
		}
	}
	return e
}

func (c *shared) put(seq uint64, e *sharedEntry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keep(seq, e)
}

func (c *shared) keep(seq uint64, e *sharedEntry) {
	if c.young == nil || c.size > sharedSize {
		c.young, c.old, c.size = map[uint64]*sharedEntry{}, c.young, 0
	}
	c.young[seq], c.size = e, c.size+e.size
}

// sweep ages the entries, so that they go when nobody reads.
func (c *shared) sweep() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.young, c.old, c.size = map[uint64]*sharedEntry{}, c.young, 0
}
