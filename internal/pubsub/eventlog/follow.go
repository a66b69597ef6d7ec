package eventlog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// follow fills the window of a shared log until ctx ends. It uses one tail for the
// whole node, and replaces that tail whenever the lanes of interest change.
func (l *Log) follow(ctx context.Context) {
	listeners := ephemeralListeners{log: l, stops: map[lane]func(){}}
	defer listeners.set(ctx, nil)
	for range backoff.Brief.Attempts(ctx) {
		var err error
		for err == nil && ctx.Err() == nil {
			lanes := l.interest.choose(l.Head(), func(lanes []lane) { listeners.set(ctx, lanes) })
			err = l.followLanes(ctx, lanes)
		}
		l.logger.Debug("stopped following the log", "error", err)
	}
}

// followLanes returns nil when other lanes should be followed, and an error if the tail fails.
func (l *Log) followLanes(ctx context.Context, lanes []lane) error {
	filters := []string{"none"} // With no lanes, the tail still reports how far the log has moved.
	for _, ln := range lanes {
		filters = append(filters, string(ln))
	}
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		l.interest.awaitChange(ctx)
		cancel()
	})
	err := l.stream.Tail(ctx, filters, l.Head().Entry(), func(step store.Step) error { return l.takeStep(ctx, step) })
	cancel()
	wg.Wait()
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// takeStep adds what the tail has seen to the window.
func (l *Log) takeStep(ctx context.Context, step store.Step) error {
	from := l.Head().NextEntry()
	if step.Through < from {
		return nil
	}
	// The entries that a tail passes over are normally those of other lanes. But if
	// the tail was lagging, retention may have removed some of ours before they were sent.
	passedOver := step.Through-from+1 > uint64(len(step.Records))
	if passedOver && step.Lagged {
		bounds, err := l.stream.Bounds(ctx)
		if err != nil {
			return err
		}
		if bounds.First > from {
			l.window.skipTo(event.EndOf(step.Through)) // Readers go to the stream, and learn of the expiry there.
			return nil
		}
	}
	var events []*event.Event
	for _, record := range step.Records {
		decoded, err := decode(record)
		if err != nil {
			l.logger.Error("cannot read the log", "error", err)
			decoded = []*event.Event{{Pos: event.EndOf(record.Seq), Origin: lane(record.Subject).origin(), Kind: event.Gap, Reason: event.Expired}}
		}
		events = append(events, decoded...)
	}
	l.window.add(events, event.EndOf(step.Through))
	return nil
}

var errUnreachable = &pubsub.Error{Code: pubsub.Unavailable, Message: "this gateway cannot reach its NATS cluster just now; try again, or try another node"}

// Reachable returns an error while this node is cut off from the log. It does not block.
func (l *Log) Reachable() error {
	if l.unreachable.Load() {
		return errUnreachable
	}
	return nil
}

// probe keeps asking a shared store for the log's bounds, to know whether it can be reached.
func (l *Log) probe(ctx context.Context) {
	const (
		interval = 250 * time.Millisecond
		grace    = 1500 * time.Millisecond // A reconnect or a change of leader takes less.
		// A server that answers pings may itself be cut off from the other servers.
		tryAnotherServerAfter = 12 * time.Second
	)
	lastAnswer := time.Now()
	lastReconnect := time.Now()
	for backoff.Sleep(ctx, interval) {
		_, err := l.stream.Bounds(ctx)
		if err == nil {
			lastAnswer = time.Now()
		}
		unreachable := time.Since(lastAnswer) > grace
		if l.unreachable.Swap(unreachable) != unreachable {
			l.logger.Warn("the log's reachability changed", "reachable", !unreachable, "error", err)
			l.window.changed.Broadcast()
		}
		if min(time.Since(lastAnswer), time.Since(lastReconnect)) > tryAnotherServerAfter {
			l.store.Reconnect()
			lastReconnect = time.Now()
		}
	}
}
