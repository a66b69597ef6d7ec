// Package queue has the gateway's one bounded queue.
package queue

import (
	"context"
	"errors"
	"math"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

// ErrClosed is what a writer gets once the queue has been closed.
var ErrClosed = errors.New("the queue is closed")

// A Queue passes items, in order, from any number of writers to one reader, who
// takes them in batches.
//
// Each item has a cost, such as its size in bytes. The queue is full when the
// costs add up to its limit. One item may take it past the limit, so no item is too large.
type Queue[T any] struct {
	limit int
	ready coalesce.Kick
	room  coalesce.Signal

	mu     sync.Mutex
	items  []T
	costs  []int
	total  int
	wakeAt int // the length at which the reader is woken, besides 1
	closed bool
}

// New returns an empty queue.
func New[T any](limit int) *Queue[T] {
	return &Queue[T]{limit: limit, ready: coalesce.NewKick()}
}

// Put adds an item, and first waits for as long as the queue is full. It returns
// ctx's error or [ErrClosed] if the item was not added.
func (q *Queue[T]) Put(ctx context.Context, item T, cost int) error {
	for !q.TryPut(item, cost) {
		if err := q.AwaitRoom(ctx); err != nil {
			return err
		}
	}
	return nil
}

// TryPut adds an item, unless the queue is full or closed. It never blocks.
func (q *Queue[T]) TryPut(item T, cost int) (added bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || q.total >= q.limit {
		return false
	}
	q.add(item, cost)
	return true
}

// ForcePut adds an item even if the queue is full. It is for a writer that holds a
// lock, and so cannot wait. That writer calls AwaitRoom before it takes the lock,
// or has some other bound on what it adds.
func (q *Queue[T]) ForcePut(item T, cost int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(item, cost)
}

func (q *Queue[T]) add(item T, cost int) {
	q.items = append(q.items, item)
	q.costs = append(q.costs, cost)
	q.total += cost
	if len(q.items) == 1 || len(q.items) == q.wakeAt || q.total >= q.limit {
		q.ready.Send()
	}
}

// AwaitRoom waits until the queue is not full. It returns ctx's error or [ErrClosed] if that does not happen.
func (q *Queue[T]) AwaitRoom(ctx context.Context) error {
	closed := false
	err := q.room.Until(ctx, func() bool {
		q.mu.Lock()
		defer q.mu.Unlock()
		closed = q.closed
		return closed || q.total < q.limit
	})
	if closed {
		return ErrClosed
	}
	return err
}

// Close makes Put and TryPut fail from now on. The reader can still take what was added.
func (q *Queue[T]) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.room.Broadcast()
}

// Ready returns a channel that has a value whenever there is something to take.
// Now and then it also has one when there is nothing.
func (q *Queue[T]) Ready() <-chan struct{} { return q.ready }

// Len returns the number of items.
func (q *Queue[T]) Len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.items)
}

// AwaitLen lets a batch form. It returns once the queue has n items or is full, or when ctx ends.
func (q *Queue[T]) AwaitLen(ctx context.Context, n int) {
	defer q.ready.Send() // In place of the values that this call takes from the channel.
	for !q.reached(n) {
		select {
		case <-q.ready:
		case <-ctx.Done():
			return
		}
	}
}

func (q *Queue[T]) reached(n int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wakeAt = n
	return len(q.items) >= n || q.total >= q.limit
}

// Take removes and returns the oldest items, as many as cost no more than maxCost
// together. It takes at least one item, if there is one. It never blocks.
func (q *Queue[T]) Take(maxCost int) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := 0
	taken := 0
	for n < len(q.items) && (n == 0 || taken+q.costs[n] <= maxCost) {
		taken += q.costs[n]
		n++
	}
	items := q.items[:n:n]
	q.total -= taken
	if n == len(q.items) {
		q.items = nil // The reader keeps the array.
		q.costs = q.costs[:0]
	} else {
		q.items = q.items[n:]
		q.costs = q.costs[n:]
		q.ready.Send()
	}
	q.room.Broadcast()
	return items
}

// TakeAll removes and returns every item.
func (q *Queue[T]) TakeAll() []T { return q.Take(math.MaxInt) }
