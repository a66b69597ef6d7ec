package eventlog

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A lane stays followed this long after its last watcher, for clients that come straight back.
const laneLinger = 10 * time.Second

// interest is the lanes that this node of a cluster follows.
type interest struct {
	grown coalesce.Kick

	mu    sync.Mutex
	lanes map[lane]*watched
}

type watched struct {
	watchers int
	idle     time.Time      // since when it has had none
	followed chan struct{}  // closed once since is set
	since    event.Position // the window has all its events after this
}

func (in *interest) init() { in.grown, in.lanes = coalesce.NewKick(), map[lane]*watched{} }

// Watch makes sure that [Log.Next] gives a channel's events, until Unwatch is
// called. It returns a position after which it gives them all, and at or
// before which lies every event that was stored before the call.
func (l *Log) Watch(ctx context.Context, c pubsub.Channel) (event.Position, error) {
	if l.conn.Embedded() {
		return l.window.end(), nil
	}
	w := l.interest.add(laneFor(c))
	var (
		end event.Position
		err error
	)
	select {
	case <-w.followed:
		end, err = l.End(ctx)
	case <-ctx.Done():
		err = natsstore.Unavailable(ctx.Err())
	}
	if err != nil {
		l.Unwatch(c)
		return 0, err
	}
	return max(end, w.since), nil
}

// Unwatch undoes one Watch that succeeded.
func (l *Log) Unwatch(c pubsub.Channel) {
	if l.conn.Embedded() {
		return
	}
	l.interest.mu.Lock()
	defer l.interest.mu.Unlock()
	w := l.interest.lanes[laneFor(c)]
	w.watchers, w.idle = w.watchers-1, time.Now()
}

func (in *interest) add(ln lane) *watched {
	in.mu.Lock()
	defer in.mu.Unlock()
	w := in.lanes[ln]
	if w == nil {
		w = &watched{followed: make(chan struct{})}
		in.lanes[ln] = w
		in.grown.Send()
	}
	w.watchers++
	return w
}

// stale reports whether a lane has lingered for long enough.
func (in *interest) stale() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, w := range in.lanes {
		if w.stale() {
			return true
		}
	}
	return false
}

func (w *watched) stale() bool { return w.watchers == 0 && time.Since(w.idle) > laneLinger }

// settle returns the lanes to follow from head on, after passing them to prepare.
func (in *interest) settle(head event.Position, prepare func([]lane)) []lane {
	// A consumer's cost grows with its filters, and with this many it takes half of all traffic anyway.
	const mostFilters = lanesPerOrigin / 2
	in.mu.Lock()
	defer in.mu.Unlock()
	maps.DeleteFunc(in.lanes, func(_ lane, w *watched) bool { return w.stale() })
	lanes := fold(slices.Collect(maps.Keys(in.lanes)), mostFilters)
	prepare(lanes)
	for _, w := range in.lanes {
		if w.since == 0 {
			w.since = head
			close(w.followed)
		}
	}
	return lanes
}

// covers reports whether the window has seen all that these lanes got after a position.
func (in *interest) covers(lanes []lane, after event.Position) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return !slices.ContainsFunc(lanes, func(ln lane) bool {
		w := in.lanes[ln]
		return w == nil || w.since == 0 || w.since > after
	})
}
