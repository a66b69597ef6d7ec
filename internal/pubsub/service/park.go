package service

import (
	"context"
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// park tells the client that the source is down, and opens the subscription once it is back.
func (c *Conn) park(s *subscription, since fanout.Since, ref json.RawMessage) {
	g := c.gate
	c.sendDisconnected(s, frame.Upstream, ref)
	done := func() {}
	if since != (fanout.Since{}) || s.options.Snapshot {
		done = c.session.Await()
	}
	ctx, cancel := context.WithCancel(c.ctx)
	s.undo = append(s.undo, cancel)
	// retry reports whether the subscription is no longer parked.
	retry := func() bool {
		c.op.Lock()
		defer c.op.Unlock()
		if s.dropped {
			return true
		}
		err := c.open(s, since, nil)
		if err != nil && pubsub.CodeOf(err) != pubsub.Unavailable {
			c.Send(frame.Fields{Type: frame.Error, Channel: s.channel.String(), Err: err, Ref: ref}, s.tag)
			c.end(s, fanout.ReasonFor(err), nil)
		}
		return pubsub.CodeOf(err) != pubsub.Unavailable
	}
	g.tasks.Go(func() {
		defer done()
		for ctx.Err() == nil {
			// All that wait on one channel share one question.
			probe := g.probes.DoChan(s.channel.String(), func() (any, error) {
				backoff.Sleep(g.ctx, backoff.Brief.Delay(0))
				return g.parts.Sources.Listen(g.ctx, s.channel)
			})
			select {
			case answer := <-probe:
				if pubsub.CodeOf(answer.Err) != pubsub.Unavailable && retry() {
					return
				}
			case <-ctx.Done():
			}
		}
	})
}
