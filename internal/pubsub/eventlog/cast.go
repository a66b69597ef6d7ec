package eventlog

import (
	"cmp"
	"context"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const castQueue = 256

// Cast sends an event, at most once, to the nodes that watch its channel. It is not stored, and has no position.
func (l *Log) Cast(ctx context.Context, e *event.Event) error {
	events := []*event.Event{e}
	l.activity.count(events)
	if l.conn.Embedded() {
		return l.CastHere(ctx, e)
	}
	if err := cmp.Or(l.Reachable(), l.conn.CheckSize(e.Size())); err != nil {
		return err
	}
	return natsstore.Unavailable(l.conn.NATS.Publish(l.castSubject(laneOf(e.Origin, e.Channel)), event.AppendEntry(nil, events)))
}

// CastHere is Cast to this node alone.
func (l *Log) CastHere(ctx context.Context, e *event.Event) error {
	select {
	case l.casts <- e:
		return nil
	case <-ctx.Done():
		return natsstore.Unavailable(ctx.Err())
	}
}

// Casts gives the events that were cast to this node.
func (l *Log) Casts() <-chan *event.Event { return l.casts }

func (l *Log) castSubject(ln lane) string { return l.conn.Subject("cast." + string(ln)) }

// castSubscriptions keeps a NATS subscription for each lane that is followed.
type castSubscriptions struct {
	log  *Log
	done <-chan struct{}
	subs map[lane]*nats.Subscription
}

// set takes sorted lanes.
func (c *castSubscriptions) set(lanes []lane) {
	for ln, sub := range c.subs {
		if _, kept := slices.BinarySearch(lanes, ln); !kept {
			_ = sub.Unsubscribe() // It fails only if the connection is gone.
			delete(c.subs, ln)
		}
	}
	for _, ln := range lanes {
		if c.subs[ln] == nil {
			c.subs[ln], _ = c.log.conn.NATS.Subscribe(c.log.castSubject(ln), c.receive) // As above.
		}
	}
}

func (c *castSubscriptions) receive(m *nats.Msg) {
	events, err := event.DecodeEntry(laneAt(m.Subject).origin(), m.Data)
	if err != nil {
		c.log.log.Error("cannot read an unstored event", "error", err)
	}
	for _, e := range events {
		select {
		case c.log.casts <- e:
		case <-c.done:
		}
	}
}
