package cdc

import (
	"context"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A coalescer lets concurrent callers with one key share a call. Unlike in
// singleflight, a caller never joins a call that has begun: it waits for the
// next, so its answer reflects all that happened before it asked.
type coalescer[T any] struct {
	fn     func(ctx context.Context, key string) (T, error)
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu   sync.Mutex
	next map[string]*call[T] // has a key for as long as its goroutine runs
}

type call[T any] struct {
	done  chan struct{}
	value T
	err   error
}

func newCoalescer[T any](fn func(context.Context, string) (T, error)) *coalescer[T] {
	ctx, cancel := context.WithCancel(context.Background())
	return &coalescer[T]{fn: fn, ctx: ctx, cancel: cancel, next: make(map[string]*call[T])}
}

func (c *coalescer[T]) do(ctx context.Context, key string) (value T, err error) {
	c.mu.Lock()
	if c.ctx.Err() != nil {
		c.mu.Unlock()
		return value, pubsub.Errorf(pubsub.Unavailable, "the source is closed")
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

func (c *coalescer[T]) run(key string) {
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

		ctx, cancel := context.WithTimeout(c.ctx, queryTimeout)
		next.value, next.err = c.fn(ctx, key)
		cancel()
		close(next.done)
	}
}

func (c *coalescer[T]) close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.wg.Wait()
}
