package service

import (
	"context"
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/gap"
)

// waitForSource tells the client that its source is down, and has a task open the subscription once the source is back.
func (c *Conn) waitForSource(sub *subscription, since gap.Since, ref json.RawMessage) {
	c.sendDisconnected(sub, frame.Upstream, ref)
	noLongerAwaited := func() {}
	if !since.IsNow() || sub.options.Snapshot {
		noLongerAwaited = c.session.Await()
	}
	ctx, cancel := context.WithCancel(c.ctx)
	sub.stopWaiting = cancel
	c.service.tasks.Go(func() {
		defer noLongerAwaited()
		for ctx.Err() == nil {
			_, err := c.service.probes.Do(ctx, sub.channel.String())
			if !isUnavailable(err) {
				c.tryOpen(sub, since, ref)
			}
		}
	})
}

// probeSource pauses, and then asks whether a channel's source is up. All the subscriptions that wait on one channel share one probe.
func (s *Service) probeSource(ctx context.Context, channel string) (event.Position, error) {
	backoff.Sleep(ctx, backoff.Brief.Delay(0))
	c, err := s.deps.Catalog.Parse(channel)
	if err != nil {
		return 0, err
	}
	return s.deps.Sources.Listen(ctx, c)
}

// tryOpen opens a waiting subscription, or ends it if it is refused, or leaves it waiting.
func (c *Conn) tryOpen(sub *subscription, since gap.Since, ref json.RawMessage) {
	c.changing.Lock()
	defer c.changing.Unlock()
	if sub.released {
		return
	}
	switch err := c.open(sub, since, nil); {
	case err == nil:
		sub.stopWaiting()
	case !isUnavailable(err):
		c.sendError(sub, err, ref)
		c.end(sub, fanout.ReasonFor(err), nil)
	}
}
