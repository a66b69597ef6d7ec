package coalesce

import (
	"context"
	"sync"
)

// A Kick wakes one goroutine. Kicks that come while that goroutine is busy count as one.
type Kick chan struct{}

// NewKick returns a Kick that nobody has sent.
func NewKick() Kick { return make(Kick, 1) }

// Send never blocks.
func (k Kick) Send() {
	select {
	case k <- struct{}{}:
	default:
	}
}

// A Signal wakes every goroutine that waits for a change. The zero value is ready for use.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Wait returns a channel that the next Broadcast closes. Call it before looking
// at the state, so that a change in between is not missed.
func (s *Signal) Wait() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Broadcast wakes the waiters.
func (s *Signal) Broadcast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Until calls done at once and after each Broadcast, until it reports true. If ctx
// ends first, Until returns its error. The caller must not hold a lock that done takes.
func (s *Signal) Until(ctx context.Context, done func() bool) error {
	for {
		changed := s.Wait()
		if done() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
