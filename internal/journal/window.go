package journal

import (
	"math"
	"sort"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/event"
)

const (
	windowSize    = 48 << 20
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
	tags        []tag // of the events
	size        int
}

// footprint estimates the memory that an event keeps alive: itself, and the frame made from it.
func footprint(e *event.Event) int { return 2 * (eventOverhead + e.Size()) }

func (w *window) add(events []*event.Event, head event.Position) {
	w.mu.Lock()
	w.events, w.tags = append(w.events, events...), appendTags(w.tags, events)
	for _, e := range events {
		w.size += footprint(e)
	}
	w.head = head
	for w.size > windowSize {
		w.floor, w.size = w.events[0].Pos, w.size-footprint(w.events[0])
		w.events[0] = nil
		w.events, w.tags = w.events[1:], w.tags[1:]
	}
	w.mu.Unlock()
	w.changed.Broadcast()
}

// skipTo empties the window and moves it on, past events that it never saw.
func (w *window) skipTo(head event.Position) {
	w.mu.Lock()
	w.floor, w.head, w.events, w.tags, w.size = head, head, nil, nil, 0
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
	for i := first; i < len(w.tags); i++ {
		if s != nil && !s.mayWant(w.tags[i]) {
			continue
		}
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
