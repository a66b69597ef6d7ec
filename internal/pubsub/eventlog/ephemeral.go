package eventlog

import (
	"context"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const (
	ephemeralQueue = 256
	// ephemeralSubject is followed by a lane. Nodes of every release must agree on it.
	ephemeralSubject = "cast."
)

// SendEphemeral sends an event, at most once, to the nodes that watch its channel. The event is not stored, and has no position.
func (l *Log) SendEphemeral(ctx context.Context, e *event.Event) error {
	events := []*event.Event{e}
	l.activity.count(events)
	if !l.store.Shared() {
		return l.SendEphemeralHere(ctx, e)
	}
	if err := l.Reachable(); err != nil {
		return err
	}
	if err := store.CheckSize(l.store, e.Size()); err != nil {
		return err
	}
	subject := ephemeralSubject + string(laneOf(e.Origin, e.Channel))
	return store.Unavailable(l.store.Broadcast(subject, event.AppendEntry(nil, events)))
}

// SendEphemeralHere is SendEphemeral to this node alone. It blocks while the fan-out is behind.
func (l *Log) SendEphemeralHere(ctx context.Context, e *event.Event) error {
	select {
	case l.ephemeral <- e:
		return nil
	case <-ctx.Done():
		return store.Unavailable(ctx.Err())
	}
}

// Ephemeral gives the ephemeral events that reach this node. It has one reader, the fan-out.
func (l *Log) Ephemeral() <-chan *event.Event { return l.ephemeral }

// ephemeralListeners listen on the bus for each lane that this node follows.
type ephemeralListeners struct {
	log   *Log
	stops map[lane]func()
}

// set starts and stops listeners so that there is one for each of the lanes, which are sorted.
func (all *ephemeralListeners) set(ctx context.Context, lanes []lane) {
	for ln, stop := range all.stops {
		if _, kept := slices.BinarySearch(lanes, ln); !kept {
			stop()
			delete(all.stops, ln)
		}
	}
	for _, ln := range lanes {
		if all.stops[ln] == nil {
			all.stops[ln] = all.log.store.Listen(ephemeralSubject+string(ln), func(_ string, data []byte) {
				all.log.receiveEphemeral(ctx, ln.origin(), data)
			})
		}
	}
}

func (l *Log) receiveEphemeral(ctx context.Context, origin string, data []byte) {
	events, err := event.DecodeEntry(origin, data)
	if err != nil {
		l.logger.Error("cannot read an ephemeral event", "error", err)
	}
	for _, e := range events {
		_ = l.SendEphemeralHere(ctx, e) // It fails only if the node is stopping.
	}
}
