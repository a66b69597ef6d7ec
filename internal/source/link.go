package source

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A connection that goes silent is noticed within pingEvery + stepTimeout.
const (
	pingEvery   = 5 * time.Second
	stepTimeout = 10 * time.Second
)

// A link is one of a broker's listening connections, kept up, and the channels that belong on it.
type link struct {
	*shift
	kick    coalesce.Kick
	changed coalesce.Signal

	mu        sync.Mutex
	connected bool
	err       error // why the last connection ended or failed
	channels  map[string]*listening
}

func newLink(sh *shift) *link {
	return &link{shift: sh, kick: coalesce.NewKick(), channels: map[string]*listening{}}
}

func (l *link) status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return statusOf(l.connected, l.err)
}

func (l *link) run(ctx context.Context) {
	for failures := 0; ; failures++ {
		began := time.Now()
		err := l.connect(ctx)
		if ctx.Err() != nil {
			return
		}
		l.mu.Lock()
		if l.connected && time.Since(began) > pingEvery {
			failures = 0
		}
		news := l.connected || l.err == nil
		l.connected, l.err = false, err
		for _, ch := range l.channels {
			l.lose(ch)
			ch.subscribed, ch.err, ch.retryAt = false, nil, time.Time{}
		}
		l.mu.Unlock()
		l.changed.Broadcast()
		if news {
			l.set.Logger.Warn("a source is out of reach; retrying", "source", l.origin, "error", err)
		}
		if !backoff.Sleep(ctx, l.retry.Delay(failures)) {
			return
		}
	}
}

// A connection is the [pubsub.Receiver] of one Listener.
type connection struct {
	*link
	ctx context.Context
	end context.CancelCauseFunc
}

// connect makes one connection, and serves it until it fails.
func (l *link) connect(ctx context.Context) error {
	c := &connection{link: l}
	c.ctx, c.end = context.WithCancelCause(ctx)
	defer c.end(nil)
	var listener pubsub.Listener
	err := c.step(func(ctx context.Context) (err error) {
		listener, err = l.adapter.Connect(ctx, c)
		return err
	})
	if err != nil {
		return err
	}
	l.mu.Lock()
	l.connected, l.err = true, nil
	l.mu.Unlock()
	l.set.Logger.Info("connected to a source", "source", l.origin)

	c.end(c.serve(listener))
	_ = listener.Close() // It has failed already, or is no longer wanted.
	return context.Cause(c.ctx)
}

func (c *connection) step(do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(c.ctx, stepTimeout)
	defer cancel()
	return do(ctx)
}

func (c *connection) serve(listener pubsub.Listener) error {
	ping := time.NewTicker(pingEvery)
	defer ping.Stop()
	for {
		suspect := !c.reconcile(listener)
		if !suspect {
			select {
			case <-c.kick:
				continue
			case <-ping.C:
			case <-c.ctx.Done():
				return nil
			}
		}
		if err := c.step(listener.Ping); err != nil {
			return fmt.Errorf("no answer to a ping: %w", err)
		}
	}
}

// reconcile listens to the channels that are due, and leaves those that are no
// longer wanted. It stops at a failure that may be the connection's, and reports false.
func (c *connection) reconcile(listener pubsub.Listener) bool {
	due, unwanted := c.survey()
	for _, ch := range unwanted {
		if err := c.step(func(ctx context.Context) error { return listener.Unlisten(ctx, ch.Name()) }); err != nil {
			c.end(err) // Only closing it is now sure to end the subscription.
			return false
		}
		c.intake.forget(ch)
	}
	for _, ch := range due {
		if err := c.listen(listener, ch); pubsub.CodeOf(err) == pubsub.Unavailable {
			return false
		}
	}
	return true
}

func (c *connection) listen(listener pubsub.Listener, ch *listening) error {
	err := c.step(func(ctx context.Context) error {
		if ch.subscribed { // It was lost, and something of it may be left.
			if err := listener.Unlisten(ctx, ch.Name()); err != nil {
				return err
			}
		}
		after, err := c.intake.position(ctx, ch.Channel)
		if err != nil {
			return err
		}
		try := func(after string) error {
			c.mu.Lock()
			ch.expected, ch.replays = true, after != ""
			c.mu.Unlock()
			return listener.Listen(ctx, ch.Name(), after)
		}
		if err = try(after); errors.Is(err, pubsub.ErrPositionLost) {
			err = try("")
		}
		return err
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if ch.subscribed = err == nil; err != nil {
		c.fail(ch, err)
	} else if ch.expected {
		c.hear(ch)
	}
	return err
}

// Receive implements [pubsub.Receiver].
func (c *connection) Receive(b pubsub.Batch) {
	if !c.intake.awaitRoom(c.ctx) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if ch := c.channels[b.Name]; ch != nil && ch.expected {
		c.hear(ch) // Listen may not have returned yet, and the Up mark has to come first.
		c.intake.add(arrival{channel: ch.Channel, batch: b})
	} else { // It falls in the gap that the channel's next Up mark will tell of.
		c.intake.add(arrival{batch: pubsub.Batch{Stored: b.Stored}})
	}
}

// Lost implements [pubsub.Receiver].
func (c *connection) Lost(name string, err error) {
	if name == "" {
		c.end(err)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if ch := c.channels[name]; ch != nil && ch.expected {
		c.fail(ch, err)
	}
}
