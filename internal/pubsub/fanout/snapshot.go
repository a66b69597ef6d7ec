package fanout

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Snapshot passes a table's rows to emit, which blocks while the client is
// behind. It returns the view that fits the table as it is now, and where the
// rows meet the log. An Unavailable error is retried.
type Snapshot func(ctx context.Context, emit func([]*frame.Frame) error) (*projection.View, table.Seam, error)

// resync takes a subscription off the log, sends it a snapshot, and puts it back where that meets the log.
func (sub *Sub) resync() {
	s := sub.session
	if sub.cancelSync != nil {
		sub.cancelSync()
	}
	ctx, cancel := context.WithCancel(s.hub.ctx)
	sub.mode, sub.late, sub.cancelSync = syncing, nil, cancel
	s.epoch++
	take := sub.snapshot
	s.hub.tasks.Go(func() {
		defer cancel()
		for failures := 0; !sub.trySnapshot(ctx, take) && backoff.Sleep(ctx, backoff.Default.Delay(min(failures, 1))); {
			failures++
		}
	})
}

// trySnapshot reports false if it is worth another try.
func (sub *Sub) trySnapshot(ctx context.Context, take Snapshot) (over bool) {
	s, begun := sub.session, false
	v, seam, err := take(ctx, func(rows []*frame.Frame) error {
		s.mu.Lock()
		defer s.flushAndUnlock()
		s.awaitRoom()
		for _, row := range rows {
			if ctx.Err() == nil {
				begun = true
				sub.announce(true)
				sub.deliver(row)
			}
		}
		return ctx.Err()
	})

	s.hub.mu.Lock()
	s.mu.Lock()
	defer s.flushAndUnlock()
	defer s.hub.mu.Unlock()
	switch code := pubsub.CodeOf(err); {
	case ctx.Err() != nil:
	case err == nil:
		sub.setView(v)
		sub.join(seam)
	case code == pubsub.Unavailable:
		if begun { // The client drops the rows that it has.
			sub.send(frame.Fields{Type: frame.Gap, Reason: event.Upstream, Cursor: sub.cursor()})
		}
		sub.announce(false)
		return false
	default:
		sub.send(frame.Fields{Type: frame.Error, Err: err})
		sub.quit(ReasonFor(err))
	}
	return true
}

// ReasonFor returns the reason of the Y_DISCONNECTED that follows an error which ends a subscription.
func ReasonFor(err error) string {
	if pubsub.CodeOf(err) == pubsub.NotFound {
		return frame.Deleted
	}
	return frame.Forbidden
}

// join ends a snapshot: what it lacks comes from the log.
func (sub *Sub) join(seam table.Seam) {
	s := sub.session
	sub.down, sub.fromOldest = false, false
	sub.announce(true)
	sub.mode, sub.pos, sub.floor = behind, seam.Cut, max(sub.floor, seam.Cut)
	if len(seam.Late) > 0 {
		sub.pos, sub.late = seam.From, &seam
	}
	synced := frame.Fields{Type: frame.Synced, Channel: sub.channel.String(), Cursor: sub.cursor()}.Encode()
	if len(s.subs) > 1 || s.awaited > 0 || s.holds > 0 { // The others' snapshots meet the log elsewhere.
		synced.Cursor = s.hub.log.ID.Partial(sub.pos)
	}
	s.push(frame.Item{Frame: synced, Tag: sub.tag})
	s.epoch++
	s.startFeeder()
}
