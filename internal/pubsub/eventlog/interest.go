package eventlog

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A lane is still followed for this long after its last watcher has left, for clients that come straight back.
const laneLinger = 10 * time.Second

// interest is the lanes of a shared log that this node follows.
type interest struct {
	grown coalesce.Kick

	mu    sync.Mutex
	lanes map[lane]*watched
}

type watched struct {
	watchers  int
	idleSince time.Time      // when the last watcher left
	followed  chan struct{}  // closed once since is set
	since     event.Position // the window has all of the lane's events after this
}

func (w *watched) stale() bool { return w.watchers == 0 && time.Since(w.idleSince) > laneLinger }

// Watch makes sure that [Log.Next] gives a channel's events, until Unwatch is called.
// It returns a position with two properties: Next gives all of the channel's events
// after it, and no event that was stored before the call lies after it.
func (l *Log) Watch(ctx context.Context, c pubsub.Channel) (event.Position, error) {
	if !l.store.Shared() {
		return l.Head(), nil
	}
	w := l.interest.add(laneFor(c))
	select {
	case <-w.followed:
	case <-ctx.Done():
		l.Unwatch(c)
		return 0, store.Unavailable(ctx.Err())
	}
	end, err := l.End(ctx)
	if err != nil {
		l.Unwatch(c)
		return 0, err
	}
	return max(end, w.since), nil
}

// Unwatch undoes one Watch that succeeded.
func (l *Log) Unwatch(c pubsub.Channel) {
	if !l.store.Shared() {
		return
	}
	l.interest.mu.Lock()
	defer l.interest.mu.Unlock()
	w := l.interest.lanes[laneFor(c)]
	w.watchers--
	w.idleSince = time.Now()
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

// awaitChange returns when a lane should be added or dropped, or when ctx ends.
func (in *interest) awaitChange(ctx context.Context) {
	// A storm of new subscriptions must leave each tail some time to deliver.
	const shortestLife = 50 * time.Millisecond
	if !backoff.Sleep(ctx, shortestLife) {
		return
	}
	tick := time.NewTicker(laneLinger / 2)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if in.anyStale() {
				return
			}
		case <-in.grown:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (in *interest) anyStale() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, w := range in.lanes {
		if w.stale() {
			return true
		}
	}
	return false
}

// choose returns the lanes to follow from head on. It passes them to prepare before it lets their watchers go on.
func (in *interest) choose(head event.Position, prepare func([]lane)) []lane {
	// Each lane is one subject filter of the tail, and each filter makes the tail slower. A node that wants more
	// than half of an origin's lanes gets much of its traffic anyway, so it follows them all with one wildcard.
	const mostFilters = hashedLanes / 2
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

// covers reports whether the window has been given all of these lanes' events after a position.
func (in *interest) covers(lanes []lane, after event.Position) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, ln := range lanes {
		w := in.lanes[ln]
		if w == nil || w.since == 0 || w.since > after {
			return false
		}
	}
	return true
}
