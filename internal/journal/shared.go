package journal

import (
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/event"
)

const sharedSize = 32 << 20

// shared keeps mixed entries that were read of late, decoded. When thousands of
// clients resume at once, each wants a few events of the same entries.
//
// It has two generations: what is used moves to the young one, and the old one is dropped whole.
type shared struct {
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

func (c *shared) get(seq uint64) *sharedEntry {
	c.mu.Lock()
	defer c.mu.Unlock()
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
