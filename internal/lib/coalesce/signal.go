package coalesce

import "sync"

// A Kick wakes one goroutine. Kicks that come while it is busy count as one.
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

// A Signal wakes all who wait for a change. The zero value is ready.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Wait returns a channel that the next Broadcast closes. Call it before looking at the state.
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
