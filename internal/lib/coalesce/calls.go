// Package coalesce lets many callers share one call, and many changes one wake-up.
package coalesce

import (
	"context"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Calls lets concurrent callers with one key share a call. Unlike in
// singleflight, a caller never joins a call that has begun. It waits for the next
// call, so its answer reflects everything that happened before it asked.
type Calls[T any] struct {
	fn      func(ctx context.Context, key string) (T, error)
	timeout time.Duration
	ctx     context.Context
	cancel  context.CancelFunc

	mu   sync.Mutex
	wg   sync.WaitGroup      // grows only under mu, and not once ctx has ended
	next map[string]*call[T] // has a key for as long as its goroutine runs
}

type call[T any] struct {
	done  chan struct{}
	value T
	err   error
}

// NewCalls returns calls of fn, each bounded by the timeout and by no caller's context.
func NewCalls[T any](timeout time.Duration, fn func(ctx context.Context, key string) (T, error)) *Calls[T] {
	ctx, cancel := context.WithCancel(context.Background())
	return &Calls[T]{fn: fn, timeout: timeout, ctx: ctx, cancel: cancel, next: make(map[string]*call[T])}
}

// Do returns the result of a call that begins after it does.
func (c *Calls[T]) Do(ctx context.Context, key string) (value T, err error) {
	c.mu.Lock()
	if c.ctx.Err() != nil {
		c.mu.Unlock()
		return value, pubsub.Errorf(pubsub.Unavailable, "the gateway is stopping")
	}
	next, running := c.next[key]
	if next == nil {
		next = &call[T]{done: make(chan struct{})}
		c.next[key] = next
	}
	if !running {
		c.wg.Go(func() { c.run(key) })
	}
	c.mu.Unlock()

	select {
	case <-next.done:
		return next.value, next.err
	case <-ctx.Done():
		return value, context.Cause(ctx)
	}
}

func (c *Calls[T]) run(key string) {
	for {
		c.mu.Lock()
		next := c.next[key]
		if next == nil {
			delete(c.next, key)
			c.mu.Unlock()
			return
		}
		c.next[key] = nil
		c.mu.Unlock()

		ctx, cancel := context.WithTimeout(c.ctx, c.timeout)
		next.value, next.err = c.fn(ctx, key)
		cancel()
		close(next.done)
	}
}

// Close ends the calls under way, and waits for them.
func (c *Calls[T]) Close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.wg.Wait()
}
