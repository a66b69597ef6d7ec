package client

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// ConnectionLost is the Reason of the Disconnected event that a subscription gives
// when it loses the gateway. It stands, and Connected follows once it has resumed.
const ConnectionLost = "connection"

const (
	// readAhead bounds the events that wait for Next. Beyond it, they wait in the gateway's log.
	readAhead = 32
	// A connection that lasted for settled starts the pauses between retries afresh.
	settled = 5 * time.Second
)

// Subscribe returns once the gateway has taken the subscription, and tries to reach
// it until ctx ends. After that ctx has no effect: the subscription reconnects and
// resumes for as long as it takes, until it is ended or refused.
//
// Each subscription has a connection of its own, so a slow reader holds up no other.
func (c *Client) Subscribe(ctx context.Context, channel string, opts pubsub.Options) (pubsub.Subscription, error) {
	if err := checkChannel(channel); err != nil {
		return nil, err
	}
	if len(opts.Filter) > 0 && !json.Valid(opts.Filter) {
		return nil, pubsub.Errorf(pubsub.InvalidFilter, `the filter is not JSON; write it like {"owner":42}`)
	}
	s := &subscription{client: c, request: newRequest(channel, opts), events: make(chan pubsub.Event, readAhead), done: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(c.ctx)

	opening, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer context.AfterFunc(c.ctx, func() { stop(errClosed) })()
	var sock *socket
	err := c.retry(opening, func() (err error) {
		sock, err = s.open(opening)
		return err
	})
	if err != nil {
		s.cancel()
		return nil, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		sock.close()
		return nil, errClosed
	}
	c.running.Go(func() {
		defer close(s.done)
		defer close(s.events)
		s.err = s.run(sock)
	})
	return s, nil
}

type subscription struct {
	client *Client
	ctx    context.Context
	cancel context.CancelFunc
	events chan pubsub.Event
	err    error // why events was closed
	done   chan struct{}

	// Only run uses these.
	request request // its Since and Limit move on with the events
	channel string  // canonical
}

// Next implements [pubsub.Subscription].
func (s *subscription) Next(ctx context.Context) (pubsub.Event, error) {
	select {
	case e, ok := <-s.events:
		switch {
		case s.ctx.Err() != nil:
			return pubsub.Event{}, pubsub.ErrClosed
		case !ok:
			return pubsub.Event{}, s.err
		}
		return e, nil
	case <-ctx.Done():
		return pubsub.Event{}, ctx.Err()
	}
}

// Unsubscribe implements [pubsub.Subscription].
func (s *subscription) Unsubscribe() {
	s.cancel()
	<-s.done
}

// open makes one try at a connection on which the gateway has taken the subscription.
func (s *subscription) open(ctx context.Context) (sock *socket, err error) {
	err = s.client.credential.use(ctx, func(header http.Header) (err error) {
		sock, err = s.client.dial(ctx, header, s.request)
		return err
	})
	return sock, err
}

// run feeds the subscription from one connection after another, and returns why it ended.
func (s *subscription) run(sock *socket) error {
	for failures := 0; ; failures++ {
		began := time.Now()
		err := s.feed(sock)
		expired := pubsub.CodeOf(err) == pubsub.Unauthorized && s.client.credential.fetch != nil
		if errors.Is(err, pubsub.ErrClosed) || !transient(err) && !expired {
			return err
		}
		if time.Since(began) > settled {
			failures = 0
		}
		s.emit(pubsub.Event{Type: pubsub.Disconnected, Channel: s.channel, Reason: ConnectionLost})
		if !s.client.pause(s.ctx, failures, err) {
			return pubsub.ErrClosed
		}
		err = s.client.retry(s.ctx, func() (err error) {
			sock, err = s.open(s.ctx)
			return err
		})
		if err != nil {
			return err
		}
	}
}

// feed passes on one connection's events, and closes it. It returns ErrClosed after the subscription's last.
func (s *subscription) feed(sock *socket) error {
	defer sock.close()
	defer context.AfterFunc(s.ctx, sock.abort)()
	connected := false // Until then, the connection's cursor says nothing of the subscription.
	for e := sock.first; ; {
		switch e.Type {
		case ping:
			if connected {
				s.request.Since = later(s.request.Since, e.Cursor)
			}
		case pubsub.Connected, pubsub.Delivered, pubsub.Disconnected, pubsub.Gap, pubsub.Synced:
			connected = connected || e.Type == pubsub.Connected
			if !s.take(e) {
				return pubsub.ErrClosed
			}
		}
		var err error
		if e, err = sock.next(); err != nil {
			return err
		}
	}
}

// take passes on an event, and reports whether more may follow.
func (s *subscription) take(e pubsub.Event) bool {
	s.channel = e.Channel
	if e.Cursor != "" {
		s.request.Since = e.Cursor
	}
	s.emit(e)
	if e.Type == pubsub.Delivered && s.request.Limit > 0 {
		// The gateway says so too, but the connection may be lost first, and a limit of 0 is none.
		if s.request.Limit--; s.request.Limit == 0 {
			s.emit(pubsub.Event{Type: pubsub.Disconnected, Channel: e.Channel, Reason: "limit"})
			return false
		}
	}
	return e.Type != pubsub.Disconnected || e.Reason == "upstream"
}

func (s *subscription) emit(e pubsub.Event) {
	select {
	case s.events <- e:
	case <-s.ctx.Done():
	}
}

// later returns other if it is a later cursor of the same log, and else own.
func later(own, other string) string {
	if log, _, ok := strings.Cut(own, "-"); ok && strings.HasPrefix(other, log+"-") {
		return max(own, other)
	}
	return own
}
