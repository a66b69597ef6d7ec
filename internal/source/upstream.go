package source

import (
	"context"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// An upstreamState says how the subscription to a broker's channel stands.
type upstreamState uint8

const (
	down        upstreamState = iota // not subscribed: messages are dropped, and the next Up marker is a gap
	subscribing                      // Listen has been called, and has neither returned nor delivered
	up                               // the Up marker has been queued, and messages follow it
)

// An upstream is the one subscription to a broker's channel, which all its clients share.
//
// The link's lock guards it. That lock is also held while its markers and messages are
// queued, so the log shows them in the order in which its state changed.
type upstream struct {
	pubsub.Channel
	lastWanted time.Time

	state      upstreamState
	replays    bool           // the broker was given a position to go on from, so nothing is missed
	onListener bool           // Listen succeeded on this connection; only the link's goroutine uses this
	upMarker   *event.Event   // while it is up
	upAt       event.Position // of that marker, once it is stored

	err      error // why it is down although the connection is fine
	failures int
	retryAt  time.Time
}

// refused reports whether the broker turned the channel down, as opposed to being out of reach.
func (u *upstream) refused() bool {
	return u.err != nil && pubsub.CodeOf(u.err) != pubsub.Unavailable
}

// want notes that somebody wants a channel just now, and returns its upstream.
func (l *link) want(c pubsub.Channel) *upstream {
	l.mu.Lock()
	defer l.mu.Unlock()
	u := l.channels[c.Name()]
	if u == nil {
		u = &upstream{Channel: c}
		l.channels[c.Name()] = u
		l.kick.Send()
	}
	u.lastWanted = time.Now()
	return u
}

// awaitUp returns the position of a channel's Up marker, or why there is none.
func (l *link) awaitUp(ctx context.Context, c pubsub.Channel) (at event.Position, err error) {
	u := l.want(c)
	l.retryIfRefused(u)
	timeout := l.changed.Until(ctx, func() bool {
		at, err = l.outcome(u)
		return at != 0 || err != nil
	})
	if timeout != nil {
		return 0, errDown
	}
	return at, err
}

// retryIfRefused asks the broker again at once, because the client may have mended the cause a moment ago.
func (l *link) retryIfRefused(u *upstream) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u.refused() {
		u.err = nil
		u.retryAt = time.Time{}
		l.kick.Send()
	}
}

// outcome returns neither a position nor an error while the first attempt is under way.
func (l *link) outcome(u *upstream) (event.Position, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case u.upAt != 0:
		return u.upAt, nil
	case u.refused():
		u.lastWanted = time.Time{} // It has no client to linger for.
		return 0, u.err
	case u.err != nil || l.err != nil:
		return 0, errDown
	default:
		return 0, nil
	}
}

// sortChannels returns the channels to subscribe to now. It removes the channels
// that nobody wants any more, and returns those of them that the listener holds.
func (l *link) sortChannels() (due []*upstream, unwanted []pubsub.Channel) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for name, u := range l.channels {
		switch {
		case now.Sub(u.lastWanted) > l.set.Linger:
			delete(l.channels, name) // This needs no marker, because the channel's next Up marker will be a gap.
			if u.onListener {
				unwanted = append(unwanted, u.Channel)
			}
		case u.state == down && !now.Before(u.retryAt):
			due = append(due, u)
		}
	}
	return due, unwanted
}

// bringUp queues the Up marker of a channel that is subscribing. Unless the broker replays, that marker is a gap too.
func (l *link) bringUp(u *upstream) {
	if u.state != subscribing {
		return
	}
	marker := &event.Event{Channel: u.String(), Kind: event.Up}
	if !u.replays {
		marker.Reason = event.Upstream
	}
	u.state = up
	u.err = nil
	u.upMarker = marker
	stored := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if u.upMarker == marker { // Otherwise the channel has gone down again meanwhile.
			u.upAt = marker.Pos
			l.changed.Broadcast()
		}
	}
	l.ingest.add(arrival{channel: u.Channel, marker: marker, batch: pubsub.Batch{Stored: stored}})
}

// takeDown queues the Down marker, if the channel was up.
func (l *link) takeDown(u *upstream) {
	if u.state == up {
		l.ingest.add(arrival{channel: u.Channel, marker: &event.Event{Channel: u.String(), Kind: event.Down}})
	}
	u.state = down
	u.upMarker = nil
	u.upAt = 0
}

// fail takes down one channel of a connection that goes on, and sets the time of its next attempt.
func (l *link) fail(u *upstream, err error) {
	if time.Since(u.retryAt) > time.Minute {
		u.failures = 0
	}
	if u.failures == 0 {
		l.set.Logger.Warn("cannot listen to a channel", "channel", u.String(), "error", err)
	}
	l.takeDown(u)
	u.err = err
	u.retryAt = time.Now().Add(l.retry.Delay(u.failures))
	u.failures++
	l.changed.Broadcast()
}
