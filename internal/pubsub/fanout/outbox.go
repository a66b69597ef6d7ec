package fanout

import (
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
)

const (
	// With this much queued a session takes no more events, which wait in the log instead.
	fullAt = 1 << 20
	// Frames that are in no log, such as presence, are queued up to here. A client further behind has stalled.
	stalledAt = 16 << 20
	// writeSize bounds one write, and so what a sink has to copy for a client that is not reading.
	writeSize = 256 << 10
)

// The outbox is a session's queue. Its frames are shared, so it costs little
// memory of its own. Whoever adds to it writes it out, if that takes no waiting;
// only a client that blocks gets a goroutine, for as long as it does.
type outbox struct {
	queue   []frame.Item
	head    int // items before it have been handed to the sink
	queued  int // bytes
	room    sync.Cond
	writing bool
}

func (s *Session) push(item frame.Item) {
	if s.closed {
		return
	}
	s.queue, s.queued = append(s.queue, item), s.queued+item.Len()
}

// Send queues a frame that is not from the log. It never blocks.
func (s *Session) Send(item frame.Item) {
	s.mu.Lock()
	defer s.flushAndUnlock()
	overflowed := s.queued > stalledAt
	s.push(item)
	if !overflowed && s.queued > stalledAt && s.opts.Stalled != nil {
		s.hub.tasks.Go(s.opts.Stalled)
	}
}

// Throttle blocks while the client is far behind in reading answers, and reports
// whether the session is still open. Events alone never make it block.
func (s *Session) Throttle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.queued > stalledAt/2 && !s.closed {
		s.room.Wait()
	}
	return !s.closed
}

// AwaitEmpty blocks until the sink has been given all that was queued, or the session is closed.
func (s *Session) AwaitEmpty() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.queued > 0 && !s.closed {
		s.room.Wait()
	}
}

// awaitRoom writes out, and waits, while the queue is full. It may release the lock meanwhile.
func (s *Session) awaitRoom() {
	for s.queued > fullAt && !s.closed {
		if s.writing {
			s.room.Wait()
		} else {
			s.flushAndUnlock()
			s.mu.Lock()
		}
	}
}

// flushAndUnlock starts the queue on its way, without blocking.
func (s *Session) flushAndUnlock() {
	defer s.mu.Unlock()
	if s.writing || s.head == len(s.queue) {
		return
	}
	s.writing = true
	if done := s.write(); done && s.head == len(s.queue) {
		s.writing = false
	} else {
		s.hub.tasks.Go(func() { s.keepWriting(done) })
	}
}

// write hands the first items to the sink, with the lock released.
func (s *Session) write() (done bool) {
	first, size := s.head, 0
	for ; s.head < len(s.queue) && size < writeSize; s.head++ {
		size += s.queue[s.head].Len()
	}
	items := s.queue[first:s.head]
	s.mu.Unlock()
	done = s.sink.Write(items)
	s.hub.delivered.Add(uint64(len(items)))
	s.mu.Lock()

	if s.queued -= size; s.head > len(s.queue)/2 {
		s.queue, s.head = slices.Delete(s.queue, 0, s.head), 0
	}
	s.room.Broadcast()
	return done
}

func (s *Session) keepWriting(done bool) {
	for {
		if !done && s.drain() != nil {
			return // The connection is gone, and its owner closes the session.
		}
		s.mu.Lock()
		if s.head == len(s.queue) {
			s.writing = false
			s.room.Broadcast()
			s.mu.Unlock()
			return
		}
		done = s.write()
		s.mu.Unlock()
	}
}

func (s *Session) drain() error {
	watchdog := time.AfterFunc(s.hub.opts.StallTimeout, func() {
		if s.opts.Stalled != nil {
			s.opts.Stalled()
		}
	})
	defer watchdog.Stop()
	for {
		if done, err := s.sink.Drain(); done || err != nil {
			return err
		}
		watchdog.Reset(s.hub.opts.StallTimeout)
	}
}
