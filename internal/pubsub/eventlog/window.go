package eventlog

import (
	"math"
	"slices"
	"sort"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	windowSize    = 48 << 20
	windowShards  = 1024
	eventOverhead = 192 // what an event takes in memory beside its fields' bytes
)

// The window is the newest events, in memory. It is the fan-out's queue, so a
// publisher never waits for subscribers, and it serves short resumes.
//
// It holds every event in (floor, head] of the lanes that this node follows.
type window struct {
	changed coalesce.Signal

	mu          sync.RWMutex
	floor, head event.Position
	events      []*event.Event
	size        int
	// An event's number is its place in events plus dropped. ByTag has them by shard, in order.
	dropped int
	tags    []tag
	byTag   [windowShards][]int
}

// footprint estimates the memory that an event keeps alive: itself, and the frame made from it.
func footprint(e *event.Event) int { return 2 * (eventOverhead + e.Size()) }

func (w *window) add(events []*event.Event, head event.Position) {
	w.mu.Lock()
	w.tags = appendTags(w.tags, events)
	for _, e := range events {
		shard := &w.byTag[w.tags[len(w.events)]%windowShards]
		*shard = append(*shard, w.dropped+len(w.events))
		w.events, w.size = append(w.events, e), w.size+footprint(e)
	}
	w.head = head
	for w.size > windowSize {
		w.floor = w.events[0].Pos
		w.dropOldest()
	}
	w.mu.Unlock()
	w.changed.Broadcast()
}

func (w *window) dropOldest() {
	shard := &w.byTag[w.tags[0]%windowShards]
	if *shard = (*shard)[1:]; len(*shard) == 0 {
		*shard = nil
	}
	w.size, w.dropped, w.events[0] = w.size-footprint(w.events[0]), w.dropped+1, nil
	w.events, w.tags = w.events[1:], w.tags[1:]
}

// skipTo empties the window and moves it on, past events that it never saw.
func (w *window) skipTo(head event.Position) {
	w.mu.Lock()
	for len(w.events) > 0 {
		w.dropOldest()
	}
	w.floor, w.head = head, head
	w.mu.Unlock()
	w.changed.Broadcast()
}

func (w *window) end() event.Position {
	w.mu.RLock()
	defer w.mu.RUnlock()
	return w.head
}

// read appends a page of the selected events in (after, until] to buf. A nil
// selection takes all. It reports false if the window does not reach back to after.
func (w *window) read(buf []*event.Event, s *Selection, after, until event.Position) (Page, bool) {
	w.mu.RLock()
	defer w.mu.RUnlock()
	page := Page{Events: buf, Through: min(until, w.head)}
	if after < w.floor {
		return page, false
	}
	first := sort.Search(len(w.events), func(i int) bool { return w.events[i].Pos > after })
	size := 0
	for i := w.next(s, first); i < len(w.events); i = w.next(s, i+1) {
		e := w.events[i]
		if e.Pos > until {
			break
		}
		if s != nil && !s.channels.Matches(e) {
			continue
		}
		page.Events = append(page.Events, e)
		if size += e.Size(); size >= pageSize {
			page.Through = e.Pos
			break
		}
	}
	return page, true
}

// next returns the place, from i on, of the first event that may be selected.
func (w *window) next(s *Selection, i int) int {
	const near = 64 // Looking at so many costs about as much as one look-up by tag.
	if s == nil {
		return i
	}
	for end := i + near*len(s.tags); i < len(w.tags) && (i < end || s.tags == nil); i++ {
		if s.mayWant(w.tags[i]) {
			return i
		}
	}
	found := len(w.tags)
	for _, t := range s.tags {
		shard := w.byTag[t%windowShards]
		from, _ := slices.BinarySearch(shard, w.dropped+i)
		for _, number := range shard[from:] {
			if at := number - w.dropped; at >= found || w.tags[at] == t {
				found = min(found, at)
				break
			}
		}
	}
	return found
}

// Changed returns a channel that is closed once [Log.Next] or [Log.Reachable] may give something new.
func (l *Log) Changed() <-chan struct{} { return l.window.changed.Wait() }

// Head returns the position up to which this node has followed the log.
func (l *Log) Head() event.Position { return l.window.end() }

// Next appends to buf the next events after a position, on the channels that are
// watched and maybe others. It does not wait. If it reports false, the events
// up to the page's Through are no longer at hand, and have to be read.
func (l *Log) Next(buf []*event.Event, after event.Position) (Page, bool) {
	return l.window.read(buf, nil, after, math.MaxUint64)
}
