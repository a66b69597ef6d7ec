package fanout

import (
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
)

// A Sink is where a session's frames go. Write and Drain are called one at a time.
type Sink interface {
	// Write takes the items, but not the slice, and must not block. It reports
	// whether they are all on their way; if not, Drain is called until they are.
	Write(items []frame.Item) (done bool)
	// Drain blocks until a further piece, of some kilobytes, has been written. It
	// must return once the connection is closed.
	Drain() (done bool, err error)
}

// SessionOptions say how a session is run.
type SessionOptions struct {
	// Stalled is called if the client stops reading. It must close the session. If it is nil, the session waits.
	Stalled func()
	// Pings asks for Y_PING frames.
	Pings bool
	// OneCursor is for a client that resumes all its subscriptions from the last
	// frame's cursor, as EventSource does. Where that would not be exact, the
	// frame's Cursor is made partial.
	OneCursor bool
}

// A Session is one client's subscriptions, and the frames on their way to it.
// While they are all live or all behind, it sends their events in the log's order.
type Session struct {
	hub  *Hub
	sink Sink
	opts SessionOptions

	linked int // its subscriptions that are in a topic; Hub.mu guards it

	mu sync.Mutex
	outbox
	subs    []*Sub
	epoch   int // changes with the set of subscriptions that are behind
	holds   int
	awaited int // subscriptions that have a position, but are not there yet
	pinger  *time.Timer
	putOff  uint8 // times in a row that a ping was put off

	dirty, feeding, closed bool
	anchored               bool // it has been given a cursor
}

// Open starts a session, which the caller must close.
func (h *Hub) Open(sink Sink, opts SessionOptions) *Session {
	s := &Session{hub: h, sink: sink, opts: opts}
	s.room.L = &s.mu
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sessions[s] = struct{}{}
	if opts.Pings {
		s.pinger = time.AfterFunc(h.opts.PingInterval, s.ping)
	}
	return s
}

// Close ends every subscription without a word, and drops what was not yet handed to the sink.
func (s *Session) Close() {
	h := s.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pinger != nil {
		s.pinger.Stop()
	}
	for _, sub := range slices.Clone(s.subs) {
		sub.finish()
		sub.unlink()
	}
	delete(h.sessions, s)
	s.closed, s.queue, s.head = true, nil, 0
	s.room.Broadcast()
}

// Hold keeps replay from starting until release is called, so that several
// subscriptions can be added and then be fed in one order.
func (s *Session) Hold() (release func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holds++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.holds--
		s.startFeeder()
	}
}

// Await says that a subscription with a past of its own is still to come. Until
// done is called, no cursor is good for the whole session.
func (s *Session) Await() (done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaited++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.awaited--
	}
}

// advance notes that the live subscriptions have been offered all up to a position.
func (s *Session) advance(pos event.Position) {
	for _, sub := range s.subs {
		if sub.mode == live {
			sub.pos = max(sub.pos, pos)
		}
	}
}

// level reports whether a frame that sub gets at its position is a place to resume all subscriptions from.
func (s *Session) level(sub *Sub) bool {
	return s.awaited == 0 && !slices.ContainsFunc(s.subs, func(other *Sub) bool {
		return other != sub && other.view != nil && (other.mode != sub.mode || other.pos > sub.pos || other.late != nil)
	})
}

// ping sends Y_PING, with a cursor that no subscription is behind.
func (s *Session) ping() {
	// Only a cursor that all are at gives no repeats, and they are soon level again.
	const tries, pause = 20, 250 * time.Millisecond
	h := s.hub
	h.mu.Lock()
	s.mu.Lock()
	s.advance(h.pos)
	cursor := event.Cursor{Log: h.log.ID, Pos: h.pos, Partial: s.awaited > 0}
	h.mu.Unlock()
	defer s.flushAndUnlock()
	if s.closed {
		return
	}
	var positions []event.Position
	for _, sub := range s.subs {
		if sub.view != nil {
			positions, cursor.Partial = append(positions, sub.pos), cursor.Partial || sub.partial()
		}
	}
	if len(positions) > 0 {
		cursor.Pos = slices.Min(positions)
		if cursor.Pos != slices.Max(positions) && s.putOff < tries {
			s.putOff++
			s.pinger.Reset(pause)
			return
		}
	}
	s.putOff = 0
	s.pinger.Reset(h.opts.PingInterval)
	if len(s.queue) == 0 {
		s.queue = nil // An idle connection keeps no buffer.
	}
	s.push(frame.Item{Frame: frame.Fields{Type: frame.Ping, Cursor: cursor.String()}.Encode()})
}
