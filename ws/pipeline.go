package ws

import "sync"

// maxPipelined bounds the publishes of one connection that wait for the disk.
const maxPipelined = 256

// A pipeline finishes a connection's publishes in order while the next ones are
// being read, so that they share a commit. Only the reader calls its methods.
type pipeline struct {
	server *Server

	mu      sync.Mutex
	changed sync.Cond
	steps   []func() // the first is running
}

func newPipeline(server *Server) *pipeline {
	p := &pipeline{server: server}
	p.changed.L = &p.mu
	return p
}

// add blocks while the pipeline is full.
func (p *pipeline) add(step func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.steps) >= maxPipelined {
		p.changed.Wait()
	}
	if p.steps = append(p.steps, step); len(p.steps) == 1 {
		p.server.spawn(p.run)
	}
}

func (p *pipeline) run() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.steps) > 0 {
		step := p.steps[0]
		p.mu.Unlock()
		step()
		p.mu.Lock()
		p.steps = p.steps[1:]
		p.changed.Broadcast()
	}
	p.steps = nil
}

// wait returns once all steps are done. A nil pipeline has none.
func (p *pipeline) wait() {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.steps) > 0 {
		p.changed.Wait()
	}
}
