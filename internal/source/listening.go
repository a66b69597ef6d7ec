package source

import (
	"context"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// listening is the state of one upstream subscription, which all of a channel's
// subscribers share. Its link's lock guards it, and is held while its marks and
// messages are queued, so that the log shows them in the order of its states.
type listening struct {
	pubsub.Channel
	wanted time.Time // when it last was

	subscribed bool           // Listen succeeded on this connection; only the link's goroutine uses it
	expected   bool           // Listen was called, and the subscription is not known to have failed
	replays    bool           // it was given a position to go on from
	heard      bool           // its last mark is Up
	marks      int            // counts its marks
	at         event.Position // of that Up mark, once it is stored

	err      error // why it is not heard, if the connection is fine
	failures int
	retryAt  time.Time
}

// want notes that somebody wants a channel just now.
func (l *link) want(c pubsub.Channel) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.channel(c)
}

func (l *link) channel(c pubsub.Channel) *listening {
	ch := l.channels[c.Name()]
	if ch == nil {
		ch = &listening{Channel: c}
		l.channels[c.Name()] = ch
		l.kick.Send()
	}
	ch.wanted = time.Now()
	return ch
}

// await returns the position of a channel's Up mark, or why there is none.
func (l *link) await(ctx context.Context, c pubsub.Channel) (event.Position, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	ch := l.channel(c)
	if ch.refused() { // The client may have mended the cause a moment ago.
		ch.err, ch.retryAt = nil, time.Time{}
		l.kick.Send()
	}
	for {
		switch {
		case ch.at != 0:
			return ch.at, nil
		case ch.refused():
			ch.wanted = time.Time{} // It has no client to linger for.
			return 0, ch.err
		case ch.err != nil || l.err != nil || ctx.Err() != nil:
			return 0, errDown
		}
		changed := l.changed.Wait()
		l.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		l.mu.Lock()
	}
}

func (ch *listening) refused() bool {
	return ch.err != nil && pubsub.CodeOf(ch.err) != pubsub.Unavailable
}

// survey returns the channels to listen to now, and removes and returns the subscribed ones that nobody wants.
func (l *link) survey() (due []*listening, unwanted []pubsub.Channel) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for name, ch := range l.channels {
		switch {
		case now.Sub(ch.wanted) > l.set.Linger:
			// No mark is needed: the next Up on this channel says that there is a gap.
			if delete(l.channels, name); ch.subscribed {
				unwanted = append(unwanted, ch.Channel)
			}
		case !ch.expected && !now.Before(ch.retryAt):
			due = append(due, ch)
		}
	}
	return due, unwanted
}

// hear queues the Up mark, unless it has been. Unless the broker replays, the mark is a gap too.
func (l *link) hear(ch *listening) {
	if ch.heard {
		return
	}
	ch.heard, ch.err = true, nil
	ch.marks++
	mark, n := &event.Event{Channel: ch.String(), Kind: event.Up}, ch.marks
	if !ch.replays {
		mark.Reason = event.Upstream
	}
	l.intake.add(arrival{channel: ch.Channel, mark: mark, batch: pubsub.Batch{Stored: func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if ch.marks == n {
			ch.at = mark.Pos
			l.changed.Broadcast()
		}
	}}})
}

// lose queues the Down mark, if the channel was heard.
func (l *link) lose(ch *listening) {
	if ch.heard {
		ch.marks++
		l.intake.add(arrival{channel: ch.Channel, mark: &event.Event{Channel: ch.String(), Kind: event.Down}})
	}
	ch.expected, ch.heard, ch.at = false, false, 0
}

// fail is lose for one channel of a connection that goes on.
func (l *link) fail(ch *listening, err error) {
	if time.Since(ch.retryAt) > time.Minute {
		ch.failures = 0
	}
	if ch.failures == 0 {
		l.set.Logger.Warn("cannot listen to a channel", "channel", ch.String(), "error", err)
	}
	l.lose(ch)
	ch.err, ch.retryAt = err, time.Now().Add(l.retry.Delay(ch.failures))
	ch.failures++
	l.changed.Broadcast()
}
