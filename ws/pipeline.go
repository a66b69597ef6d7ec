package ws

import (
	"context"
	"sync/atomic"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/queue"
)

// maxPipelined bounds the publishes of one connection that wait for their turn to be answered.
const maxPipelined = 256

// A pipeline answers a connection's publishes in order while the next ones are being
// read, so that they share a commit. It has a goroutine only while it has work.
// Only the connection's reader calls its methods.
type pipeline struct {
	server     *Server
	steps      *queue.Queue[func()]
	unfinished atomic.Int32
	idle       coalesce.Signal
}

func newPipeline(server *Server) *pipeline {
	return &pipeline{server: server, steps: queue.New[func()](maxPipelined)}
}

// add blocks while the pipeline is full. If ctx ends first, the step is dropped.
func (p *pipeline) add(ctx context.Context, step func()) {
	if p.steps.Put(ctx, step, 1) != nil {
		return
	}
	if p.unfinished.Add(1) == 1 {
		p.server.spawn(p.run)
	}
}

func (p *pipeline) run() {
	defer p.idle.Broadcast()
	for more := true; more; {
		step := p.steps.Take(1)[0]
		step()
		more = p.unfinished.Add(-1) > 0
	}
}

// wait returns once every step is done, or ctx has ended. A nil pipeline has no steps.
func (p *pipeline) wait(ctx context.Context) {
	if p != nil {
		_ = p.idle.Until(ctx, func() bool { return p.unfinished.Load() == 0 })
	}
}
