package eventlog

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// follow feeds the window from one consumer for the whole node, which it
// replaces whenever the lanes of interest change.
func (l *Log) follow(ctx context.Context) {
	casts := castSubscriptions{log: l, done: ctx.Done(), subs: map[lane]*nats.Subscription{}}
	defer casts.set(nil)
	for ctx.Err() == nil {
		lanes := l.interest.settle(l.window.end(), casts.set)
		if err := l.followLanes(ctx, lanes); err != nil {
			l.log.Debug("following the log again", "error", err)
			backoff.Sleep(ctx, backoff.Brief.Delay(0))
		}
	}
}

// followLanes returns nil when the lanes are no longer the right ones.
func (l *Log) followLanes(ctx context.Context, lanes []lane) error {
	filters := []string{l.subject("none")} // With no lanes, the consumer still says how far the log has moved.
	for _, ln := range lanes {
		filters = append(filters, l.subject(ln))
	}
	ctx, cancel := context.WithCancel(ctx)
	failed := make(chan error, 1)
	go func() {
		failed <- l.stream.Tail(ctx, filters, l.window.end().Entry(), func(step natsstore.Step) error { return l.take(ctx, step) })
	}()
	stop := func() error {
		cancel()
		if err := <-failed; !errors.Is(err, context.Canceled) {
			return err
		}
		return nil
	}

	began, tick := time.Now(), time.NewTicker(laneLinger/2)
	defer tick.Stop()
	for {
		select {
		case err := <-failed:
			cancel()
			return err
		case <-l.interest.grown:
			// A storm of new subscriptions must leave each consumer time to deliver.
			const shortestLife = 50 * time.Millisecond
			backoff.Sleep(ctx, shortestLife-time.Since(began))
			return stop()
		case <-tick.C:
			if l.interest.stale() {
				return stop()
			}
		}
	}
}

func (l *Log) take(ctx context.Context, step natsstore.Step) error {
	from := l.window.end().NextEntry()
	if step.Through < from {
		return nil
	}
	if jumped := step.Through-from+1 > uint64(len(step.Msgs)); jumped && step.Lagged {
		// What it jumped over is other lanes' entries, unless retention overtook it.
		bounds, err := l.stream.Bounds(ctx)
		if err != nil {
			return err
		}
		if bounds.First > from {
			l.window.skipTo(event.EndOf(step.Through))
			return nil
		}
	}
	var events []*event.Event
	for _, m := range step.Msgs {
		decoded, err := decode(m)
		if err != nil {
			l.log.Error("cannot read the log", "error", err)
			decoded = []*event.Event{{Pos: event.EndOf(m.Seq), Origin: laneAt(m.Subject).origin(), Kind: event.Gap, Reason: event.Expired}}
		}
		events = append(events, decoded...)
	}
	l.window.add(events, event.EndOf(step.Through))
	return nil
}

var errUnreachable = &pubsub.Error{Code: pubsub.Unavailable, Message: "this gateway cannot reach its NATS cluster just now; try again, or try another node"}

// Reachable returns an error while this node is cut off from the log.
func (l *Log) Reachable() error {
	if l.unreachable.Load() {
		return errUnreachable
	}
	return nil
}

// probe keeps asking the log's leader, to know whether it can be reached.
func (l *Log) probe(ctx context.Context) {
	const (
		every = 250 * time.Millisecond
		grace = 1500 * time.Millisecond // a reconnect or a handover takes less
		// A server that answers pings may itself be cut off from the others.
		tryAnotherAfter = 12 * time.Second
	)
	answered, connected := time.Now(), time.Now()
	for backoff.Sleep(ctx, every) {
		_, err := l.stream.Bounds(ctx)
		if err == nil {
			answered, connected = time.Now(), time.Now()
		}
		if lost := time.Since(answered) > grace; l.unreachable.Swap(lost) != lost {
			l.log.Warn("the log's reachability changed", "reachable", !lost, "error", err)
			l.window.changed.Broadcast()
		}
		if time.Since(connected) > tryAnotherAfter && l.conn.NATS.IsConnected() {
			_ = l.conn.NATS.ForceReconnect() // It fails only if the connection is closed.
			connected = time.Now()
		}
	}
}
