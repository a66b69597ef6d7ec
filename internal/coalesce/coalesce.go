// Package coalesce lets many callers share one call without any getting a stale answer.
package coalesce

import (
	"context"
	"sync"
)

// A Call runs one function for many callers. Unlike singleflight, it gives each
// the result of a run that began after the caller arrived. The zero value is ready.
type Call[T any] struct {
	mu      sync.Mutex
	running *run[T]
	next    *run[T]
}

type run[T any] struct {
	done  chan struct{}
	value T
	err   error
}

// Do returns the result of fn, or of another caller's. Fn must end by itself
// within a bounded time, as no caller's context governs it.
func (c *Call[T]) Do(ctx context.Context, fn func() (T, error)) (T, error) {
	c.mu.Lock()
	if r := c.next; r != nil {
		c.mu.Unlock()
		select {
		case <-r.done:
			return r.value, r.err
		case <-ctx.Done():
			var zero T
			return zero, ctx.Err()
		}
	}
	r := &run[T]{done: make(chan struct{})}
	if before := c.running; before != nil {
		c.next = r
		c.mu.Unlock()
		<-before.done
		c.mu.Lock()
		c.next = nil
	}
	c.running = r
	c.mu.Unlock()

	r.value, r.err = fn()

	c.mu.Lock()
	c.running = nil
	c.mu.Unlock()
	close(r.done)
	return r.value, r.err
}
