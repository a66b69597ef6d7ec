package fanout

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// parallelFrom is the number of sessions from which writing is spread over the cores.
const parallelFrom = 256

// A write costs much the same for one frame as for thirty. So when events come
// several to a round, and a round takes long, the hub rests for as long again and
// lets a batch form. After a round of one event it never rests.
const (
	shortestRest = time.Millisecond
	longestRest  = 10 * time.Millisecond
)

// round queues one page of the log, and what was cast meanwhile. It reports whether there was any.
func (h *Hub) round(buf []*event.Event) (_ []*event.Event, busy bool) {
	h.mu.Lock()
	h.checkReach()
	page, whole := h.log.Next(buf, h.pos)
	if !whole {
		h.skip()
	}
	for events := page.Events; len(events) > 0; {
		n := 1
		for n < len(events) && events[0].Channel != "" && events[n].Channel == events[0].Channel {
			n++
		}
		h.dispatch(events[:n]...)
		events = events[n:]
	}
	busy, h.pos = page.Through != h.pos, page.Through
	for range len(h.log.Casts()) {
		h.dispatch(<-h.log.Casts())
	}
	h.mu.Unlock()
	return page.Events, busy
}

// flush writes out what a round's events have queued. Only this goroutine touches the list of sessions.
func (h *Hub) flush(ctx context.Context, events []*event.Event) {
	began, sessions := time.Now(), len(h.dirty)
	flushAll(h.dirty)
	clear(h.dirty)
	h.dirty = h.dirty[:0]

	size := 0
	for _, e := range events {
		size += e.Size()
	}
	// With few sessions to each event, or with large writes, a larger batch would save nothing.
	if took := time.Since(began); took > shortestRest && len(events) > 1 && sessions > 4*len(events) && size < writeSize/4 {
		backoff.Sleep(ctx, min(took, longestRest))
	}
}

// dispatch offers a run of events, all of one channel, to its subscribers.
//
// A session with one subscription, as most have, gets the whole run under one lock.
// The others get it event by event, so that their subscriptions keep one order.
func (h *Hub) dispatch(run ...*event.Event) {
	topics, several := slices.AppendSeq(h.matched[:0], h.topics.Match(run[0])), h.several[:0]
	for _, t := range topics {
		for _, sub := range t.plain {
			if len(run) == 1 || sub.session.linked == 1 {
				h.offer(sub, run...)
			} else {
				several = append(several, sub)
			}
		}
		t.wakeTaps()
	}
	for _, e := range run {
		for _, sub := range several {
			h.offer(sub, e)
		}
		for _, t := range topics {
			t.eachIndexed(e, func(sub *Sub) { h.offer(sub, e) })
		}
	}
	clear(topics)
	clear(several)
	h.matched, h.several = topics, several
}

func (h *Hub) offer(sub *Sub, events ...*event.Event) {
	s := sub.session
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range events {
		sub.offerLive(e)
	}
	if s.queued > 0 {
		h.markDirty(s)
	}
}

// markDirty notes that a session is to be flushed at the end of the round. Both locks are held.
func (h *Hub) markDirty(s *Session) {
	if !s.dirty {
		s.dirty = true
		h.dirty = append(h.dirty, s)
	}
}

func flushAll(sessions []*Session) {
	flush := func(some []*Session) {
		for _, s := range some {
			s.mu.Lock()
			s.dirty = false
			s.flushAndUnlock()
		}
	}
	if len(sessions) < parallelFrom || runtime.GOMAXPROCS(0) == 1 {
		flush(sessions)
		return
	}
	var wg sync.WaitGroup
	for some := range slices.Chunk(sessions, max(parallelFrom/2, len(sessions)/runtime.GOMAXPROCS(0)+1)) {
		wg.Go(func() { flush(some) })
	}
	wg.Wait()
}

// skip sends everybody to the log for events that the live path will not bring.
func (h *Hub) skip() {
	for s := range h.sessions {
		s.mu.Lock()
		s.fallBehind(h.pos)
		s.mu.Unlock()
	}
	for _, t := range h.topics.All() {
		t.wakeTaps()
	}
}

// checkReach tells every subscriber when this node loses or regains the log.
func (h *Hub) checkReach() {
	offline := h.log.Reachable() != nil
	if h.offline.Swap(offline) == offline {
		return
	}
	for s := range h.sessions {
		s.mu.Lock()
		s.advance(h.pos)
		for _, sub := range s.subs {
			sub.announce(!offline && !sub.down)
		}
		h.markDirty(s)
		s.mu.Unlock()
	}
}
