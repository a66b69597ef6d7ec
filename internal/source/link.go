package source

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A connection that goes silent is noticed within pingEvery + callTimeout.
const (
	pingEvery   = 5 * time.Second
	callTimeout = 10 * time.Second
)

// A link keeps one listening connection to a broker up, and keeps its share of the broker's channels subscribed.
type link struct {
	*reading
	kick    coalesce.Kick   // makes the connection look at the channels again
	changed coalesce.Signal // a channel is up, or has failed

	mu        sync.Mutex
	connected bool
	err       error                // why the last connection ended or failed
	channels  map[string]*upstream // by the channel's name
}

func newLink(r *reading) *link {
	return &link{reading: r, kick: coalesce.NewKick(), channels: map[string]*upstream{}}
}

func (l *link) status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return statusOf(l.connected, l.err)
}

func (l *link) run(ctx context.Context) {
	for attempt := range l.retry.Attempts(ctx) {
		began := time.Now()
		err := l.connect(ctx)
		if ctx.Err() != nil {
			return
		}
		if wasConnected := l.disconnected(err); wasConnected && time.Since(began) > pingEvery {
			attempt.Reset()
		}
	}
}

// disconnected takes every channel down, to be subscribed again on the next connection.
func (l *link) disconnected(err error) (wasConnected bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	wasConnected = l.connected
	if wasConnected || l.err == nil {
		l.set.Logger.Warn("a source is out of reach; retrying", "source", l.origin, "error", err)
	}
	l.connected = false
	l.err = err
	for _, u := range l.channels {
		l.takeDown(u)
		u.onListener = false
		u.err = nil
		u.retryAt = time.Time{}
	}
	l.changed.Broadcast()
	return wasConnected
}

// A connection is the [pubsub.Receiver] of one [pubsub.Listener].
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
	err := c.call(func(ctx context.Context) (err error) {
		listener, err = l.adapter.Connect(ctx, c)
		return err
	})
	if err != nil {
		return err
	}
	l.mu.Lock()
	l.connected = true
	l.err = nil
	l.mu.Unlock()
	l.set.Logger.Info("connected to a source", "source", l.origin)

	c.end(c.serve(listener))
	_ = listener.Close() // It has failed already, or is no longer wanted.
	return context.Cause(c.ctx)
}

// call bounds the time of one call of the adapter.
func (c *connection) call(fn func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(c.ctx, callTimeout)
	defer cancel()
	return fn(ctx)
}

// serve keeps the subscriptions as they should be. It pings now and then, and at once after a failure that may be the connection's.
func (c *connection) serve(listener pubsub.Listener) error {
	ping := time.NewTicker(pingEvery)
	defer ping.Stop()
	for {
		if c.reconcile(listener) {
			select {
			case <-c.kick:
				continue
			case <-ping.C:
			case <-c.ctx.Done():
				return nil
			}
		}
		if err := c.call(listener.Ping); err != nil {
			return fmt.Errorf("no answer to a ping: %w", err)
		}
	}
}

// reconcile subscribes to the channels that are due, and unsubscribes from those that
// nobody wants. It stops, and reports false, at a failure that may be the connection's.
func (c *connection) reconcile(listener pubsub.Listener) (ok bool) {
	due, unwanted := c.sortChannels()
	for _, channel := range unwanted {
		if err := c.call(func(ctx context.Context) error { return listener.Unlisten(ctx, channel.Name()) }); err != nil {
			c.end(err) // Only closing the connection is now sure to end the subscription.
			return false
		}
		c.ingest.forget(channel)
	}
	for _, u := range due {
		err := c.call(func(ctx context.Context) error { return c.subscribe(ctx, listener, u) })
		c.subscribed(u, err)
		if pubsub.CodeOf(err) == pubsub.Unavailable {
			return false
		}
	}
	return true
}

// subscribe listens to a channel from its stored position or, if the broker no longer has that, from the present.
func (c *connection) subscribe(ctx context.Context, listener pubsub.Listener, u *upstream) error {
	if u.onListener { // The subscription was lost, and the listener may still hold part of it.
		if err := listener.Unlisten(ctx, u.Name()); err != nil {
			return err
		}
	}
	position, err := c.ingest.position(ctx, u.Channel)
	if err != nil {
		return err
	}
	err = c.listenFrom(ctx, listener, u, position)
	if errors.Is(err, pubsub.ErrPositionLost) {
		return c.listenFrom(ctx, listener, u, "")
	}
	return err
}

func (c *connection) listenFrom(ctx context.Context, listener pubsub.Listener, u *upstream, position string) error {
	c.mu.Lock()
	u.state = max(u.state, subscribing)
	u.replays = position != ""
	c.mu.Unlock()
	return listener.Listen(ctx, u.Name(), position)
}

// subscribed records the outcome of subscribe.
func (c *connection) subscribed(u *upstream, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	u.onListener = err == nil
	if err != nil {
		c.fail(u, err)
	} else {
		c.bringUp(u)
	}
}

// Receive implements [pubsub.Receiver].
func (c *connection) Receive(b pubsub.Batch) {
	if c.ingest.queue.AwaitRoom(c.ctx) != nil || c.ctx.Err() != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	u := c.channels[b.Name]
	if u == nil || u.state == down { // The batch falls in the gap that the channel's next Up marker will tell of.
		c.ingest.add(arrival{batch: pubsub.Batch{Stored: b.Stored}})
		return
	}
	c.bringUp(u) // Listen may not have returned yet, and the Up marker has to come first.
	c.ingest.add(arrival{channel: u.Channel, batch: b})
}

// Lost implements [pubsub.Receiver].
func (c *connection) Lost(name string, err error) {
	if name == "" {
		c.end(err)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if u := c.channels[name]; u != nil && u.state != down {
		c.fail(u, err)
	}
}
