// Package fanout feeds subscribers from the log.
//
// One goroutine takes what is new in the log, finds its subscribers, and writes
// to each [Session] all that it has pending, without ever blocking. A session
// that cannot keep up leaves this live path and reads the log at its own pace
// (replay.go) until it is level again. A resume is the same thing, started on purpose.
//
// Hub.mu is taken before Session.mu.
package fanout

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Options set a hub's timing.
type Options struct {
	PingInterval time.Duration
	StallTimeout time.Duration // how long a client may take no bytes at all
}

// A Hub is one node's subscribers.
type Hub struct {
	log  *eventlog.Log
	opts Options

	ctx   context.Context // of tasks
	stop  context.CancelFunc
	tasks sync.WaitGroup

	offline                atomic.Bool
	delivered, gaps, lates atomic.Uint64

	mu       sync.Mutex
	pos      event.Position // live subscribers have been offered all up to here
	topics   event.Router[*topic]
	sessions map[*Session]struct{}
	dirty    []*Session // those with frames from the current round
	matched  []*topic   // these two are only buffers
	several  []*Sub
}

// New returns a hub that delivers once it runs.
func New(log *eventlog.Log, opts Options) *Hub {
	h := &Hub{log: log, opts: opts, pos: log.Head(), sessions: map[*Session]struct{}{}}
	h.ctx, h.stop = context.WithCancel(context.Background())
	return h
}

// Run delivers until ctx ends. Sessions must be closed by then.
func (h *Hub) Run(ctx context.Context) {
	defer h.tasks.Wait()
	defer h.stop()
	var buf []*event.Event
	for ctx.Err() == nil {
		changed := h.log.Changed()
		var busy bool
		buf, busy = h.round(buf[:0])
		h.flush(ctx, buf)
		clear(buf)
		if busy {
			continue
		}
		select {
		case <-changed:
		case e := <-h.log.Casts():
			h.mu.Lock()
			h.dispatch(e)
			h.mu.Unlock()
		case <-ctx.Done():
		}
	}
}

// Wants reports whether any subscription on this node is to a channel or to a pattern over it.
func (h *Hub) Wants(c pubsub.Channel) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for t := range h.topics.Match(&event.Event{Origin: event.OriginOf(c), Channel: c.String()}) {
		if t.size > 0 {
			return true
		}
	}
	return false
}

// Subscribers counts this node's subscriptions by the channel or pattern that they name.
func (h *Hub) Subscribers() map[string]int {
	h.mu.Lock()
	defer h.mu.Unlock()
	counts := map[string]int{}
	for c, t := range h.topics.All() {
		if t.size > 0 {
			counts[c.String()] = t.size
		}
	}
	return counts
}

// Stats are counts since the hub began.
type Stats struct {
	Frames     uint64 // handed to clients' connections
	Gaps       uint64
	FellBehind uint64 // times that a session left the live path
}

// Stats returns the counts.
func (h *Hub) Stats() Stats { return Stats{h.delivered.Load(), h.gaps.Load(), h.lates.Load()} }
