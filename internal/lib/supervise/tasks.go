// Package supervise gives goroutines an owner that stops them.
package supervise

import (
	"context"
	"sync"
)

// Tasks are goroutines that stop together. The zero value is ready for use.
//
// Unlike with a [sync.WaitGroup], any goroutine may start a task at any time, even
// while Stop is waiting. Use Tasks wherever the starter is not the one who waits.
type Tasks struct {
	mu      sync.Mutex
	ctx     context.Context
	cancel  context.CancelFunc
	running int
	idle    chan struct{} // made by the first Wait, and closed when no task is left
}

// Context returns a context that ends when Stop is called.
func (t *Tasks) Context() context.Context {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx == nil {
		t.ctx, t.cancel = context.WithCancel(context.Background())
	}
	return t.ctx
}

// Go runs task in a goroutine. Once Stop or Wait has seen the last task end, Go
// runs nothing and reports false.
func (t *Tasks) Go(task func()) (started bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.idle != nil && t.running == 0 {
		return false
	}
	t.running++
	go func() {
		defer t.taskEnded()
		task()
	}()
	return true
}

// Start runs each function as a task, with the context that Stop ends.
func (t *Tasks) Start(runs ...func(context.Context)) {
	ctx := t.Context()
	for _, run := range runs {
		t.Go(func() { run(ctx) })
	}
}

func (t *Tasks) taskEnded() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running--
	if t.idle != nil && t.running == 0 {
		close(t.idle)
	}
}

// Wait returns once no task is running, and no task starts after that.
func (t *Tasks) Wait() {
	t.mu.Lock()
	if t.idle == nil {
		t.idle = make(chan struct{})
		if t.running == 0 {
			close(t.idle)
		}
	}
	idle := t.idle
	t.mu.Unlock()
	<-idle
}

// Stop ends the context, and then waits as Wait does. It may be called more than once.
func (t *Tasks) Stop() {
	t.Context()
	t.cancel()
	t.Wait()
}
