package fanout

import (
	"math"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// fallBehind takes the live subscriptions, which have had all up to pos, off the
// live path. They go together, so that they keep one order.
func (s *Session) fallBehind(pos event.Position) {
	s.advance(pos)
	for _, sub := range s.subs {
		if sub.mode == live {
			sub.mode = behind
			s.epoch++
		}
	}
	s.startFeeder()
}

func (s *Session) startFeeder() {
	if s.feeding || s.holds > 0 || !slices.ContainsFunc(s.subs, func(sub *Sub) bool { return sub.mode == behind }) {
		return
	}
	s.feeding = true
	s.hub.tasks.Go(s.feed)
}

// A backlog is the subscriptions of a session that are behind.
type backlog struct {
	epoch     int
	subs      []*Sub
	routes    event.Router[[]*Sub]
	selection *eventlog.Selection
}

// feed reads the log for the subscriptions that are behind, until none is.
func (s *Session) feed() {
	h, b := s.hub, &backlog{epoch: -1}
	for first := true; ; first = false {
		h.mu.Lock()
		s.mu.Lock()
		after, until, more := s.catchUp(b)
		h.mu.Unlock()
		// Writing takes time in which the hub moves on. It comes after the check, so
		// that a subscription gets level even while events keep coming.
		if first && more {
			s.mu.Unlock()
		} else {
			s.flushAndUnlock()
		}
		if !more {
			return
		}
		page, err := h.log.Read(h.ctx, b.selection, after, until)
		if err == nil {
			s.feedPage(b, page)
		} else if !backoff.Sleep(h.ctx, backoff.Brief.Delay(0)) {
			return
		}
	}
}

// catchUp returns to the live path those that have reached it, and says what the
// others are to read next. Both locks are held.
func (s *Session) catchUp(b *backlog) (after, until event.Position, more bool) {
	h := s.hub
	after, until = math.MaxUint64, h.pos
	for _, sub := range s.subs {
		switch {
		case sub.mode != behind:
		case sub.pos >= max(h.pos, sub.floor):
			sub.mode, sub.fromOldest = live, false
			s.epoch++
		default:
			after, until, more = min(after, sub.pos), max(until, sub.floor), true
		}
	}
	if s.feeding = more; more && b.epoch != s.epoch {
		b.gather(s)
	}
	return after, until, more
}

func (b *backlog) gather(s *Session) {
	*b = backlog{epoch: s.epoch}
	var channels []pubsub.Channel
	for _, sub := range s.subs {
		if sub.mode == behind {
			others, _ := b.routes.Get(sub.channel)
			b.routes.Set(sub.channel, append(others, sub))
			b.subs, channels = append(b.subs, sub), append(channels, sub.channel)
		}
	}
	b.selection = eventlog.Select(channels...)
}

// feedPage offers a page's events, as fast as the client reads. It gives up if the backlog changes meanwhile.
func (s *Session) feedPage(b *backlog, page eventlog.Page) {
	step := func(do func()) bool {
		s.mu.Lock() // Taken for each event, so that the hub never waits long for it.
		defer s.mu.Unlock()
		if s.awaitRoom(); s.epoch == b.epoch {
			do()
		}
		return s.epoch == b.epoch
	}
	if !step(func() { b.expire(page.Expired) }) {
		return
	}
	for _, e := range page.Events {
		if !step(func() { b.offer(e) }) {
			return
		}
	}
	step(func() {
		for _, sub := range b.subs {
			if sub.pos = max(sub.pos, page.Through); !sub.partial() {
				sub.late = nil
			}
		}
	})
}

func (b *backlog) expire(through event.Position) {
	for _, sub := range b.subs {
		if sub.pos < through {
			if sub.pos = through; !sub.fromOldest {
				sub.gap(event.Expired)
			}
		}
	}
}

func (b *backlog) offer(e *event.Event) {
	for subs := range b.routes.Match(e) {
		for _, sub := range subs {
			sub.offer(e)
		}
	}
}
