// Package backoff has the gateway's one retry loop, and the pauses between its attempts.
package backoff

import (
	"context"
	"iter"
	"math/rand/v2"
	"time"
)

// A Policy says how long to pause before the next attempt. The pause is Least,
// plus a random moment within a window that doubles after each failure.
type Policy struct {
	Least     time.Duration
	Window    time.Duration // after the first failure
	Doublings int           // how often the window doubles
	Slots     int           // how many moments within the window there are to pick from
	Tries     int           // how many attempts in a row may fail; 0 is no limit
}

var (
	// Default is for other people's servers. It pauses under 1 s at first, and under 8 s at most.
	Default = Policy{Window: time.Second, Doublings: 3, Slots: 10}
	// Brief is for the gateway's own store and nodes. It always pauses for about a quarter of a second.
	Brief = Policy{Least: 150 * time.Millisecond, Window: 200 * time.Millisecond, Slots: 100}
)

// Delay returns the pause after a failure that followed the given number of
// earlier failures. It is the middle of a random slot, so it is never zero.
func (p Policy) Delay(earlierFailures int) time.Duration {
	window := p.Window << min(earlierFailures, p.Doublings)
	slot := window / time.Duration(p.Slots)
	return p.Least + slot*time.Duration(rand.IntN(p.Slots)) + slot/2
}

// An Attempt is one pass through a retry loop.
type Attempt struct {
	// Failures counts the attempts in a row that failed before this one.
	Failures int
}

// Reset forgets the earlier failures, so that the next pause is the shortest.
// Call it when a connection worked for a good while before it failed.
func (a *Attempt) Reset() { a.Failures = 0 }

// Attempts runs the body of a loop at once, and again after a pause each time that
// the body ends without a break or a return. The loop ends by itself when ctx
// ends or the policy's tries are used up.
func (p Policy) Attempts(ctx context.Context) iter.Seq[*Attempt] {
	return func(yield func(*Attempt) bool) {
		for attempt := new(Attempt); yield(attempt); attempt.Failures++ {
			lastTry := attempt.Failures+1 == p.Tries
			if lastTry || !Sleep(ctx, p.Delay(attempt.Failures)) {
				return
			}
		}
	}
}

// Until calls try until it succeeds. If the attempts end first, it returns the last error.
func (p Policy) Until(ctx context.Context, try func() error) (err error) {
	for range p.Attempts(ctx) {
		err = try()
		if err == nil {
			break
		}
	}
	return err
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
