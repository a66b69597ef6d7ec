// Package backoff spaces out retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// A Policy spreads retries over a window that starts at one second.
type Policy struct {
	Doublings int // how often the window doubles
	Slots     int // how many moments within it a retry picks from
}

// Default waits under 1 s at first, and under 8 s at most.
var Default = Policy{Doublings: 3, Slots: 10}

// Delay returns the wait after the given number of earlier failures in a row.
// It is the middle of a random slot, so it is never zero.
func (p Policy) Delay(failures int) time.Duration {
	slot := time.Second << min(failures, p.Doublings) / time.Duration(p.Slots)
	return slot*time.Duration(rand.IntN(p.Slots)) + slot/2
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// Brief is the pause before another try at something within the installation: about a quarter second.
func Brief(ctx context.Context) bool {
	return Sleep(ctx, 150*time.Millisecond+rand.N(200*time.Millisecond))
}

// Until calls fn, with brief pauses, until it succeeds. It fails only when ctx ends.
func Until(ctx context.Context, fn func() error) error {
	for {
		err := fn()
		if err == nil || !Brief(ctx) {
			return err
		}
	}
}
