package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// A holder renews its lease every renewEvery. It stops acting holdFor after it sent the
// last renewal that worked. A standby takes over once it has seen no renewal for
// takeAfter, which is longer. Each node measures on its own clock.
const (
	renewEvery = time.Second
	holdFor    = 4 * time.Second
	takeAfter  = 5 * time.Second

	leaseKind = "lease"
)

type holder struct {
	Node string `json:"node"` // empty once released
}

// A Lease is the right to a role. A lease alone cannot stop a holder that was paused
// from acting too late, so whatever the holder writes must also be fenced.
type Lease struct {
	until atomic.Pointer[time.Time] // nil if it cannot lapse
}

// Held reports whether it is certain that no other node has taken the role yet.
func (l *Lease) Held() bool {
	until := l.until.Load()
	return until == nil || time.Now().Before(*until)
}

// Lead calls fn each time that this node gets the role, until ctx ends. The context of
// fn ends when the lease lapses. When fn returns, the role passes to a standby at once.
func (n *Node) Lead(ctx context.Context, role string, fn func(context.Context, *Lease)) {
	if !n.store.Shared() { // The lock on the data directory is the lease.
		fn(ctx, &Lease{})
		return
	}
	var (
		lastRevision uint64
		lastRenewal  time.Time
	)
	for ctx.Err() == nil {
		changed := n.leasesChanged.Wait()
		current, revision := n.leases.Get(role)
		if revision != lastRevision {
			lastRevision = revision
			lastRenewal = time.Now()
		}
		vacant := current == nil || current.Node == "" || current.Node == n.ID
		if vacant || time.Since(lastRenewal) >= takeAfter {
			t := term{node: n, key: store.Key(leaseKind, role), revision: revision}
			if t.renew(ctx) == nil {
				n.logger.Info("took a role", "role", role)
				t.serve(ctx, fn)
			}
		}
		select {
		case <-changed:
		case <-time.After(renewEvery / 4):
		case <-ctx.Done():
		}
	}
}

// A term is one unbroken holding of a lease.
type term struct {
	Lease
	node     *Node
	key      string
	revision uint64
}

// write stores the lease's holder, unless another node has written since this term last did.
func (t *term) write(ctx context.Context, node string) error {
	value, err := json.Marshal(holder{node})
	if err != nil {
		return err
	}
	revision, err := t.node.mirror.Swap(ctx, t.key, value, t.revision)
	if errors.Is(err, store.ErrConflict) && t.until.Load() != nil {
		// An earlier renewal may have been stored although its answer was lost.
		var current holder
		stored, at, getErr := t.node.mirror.Get(ctx, t.key)
		if getErr == nil && json.Unmarshal(stored, &current) == nil && current.Node == t.node.ID {
			revision, err = t.node.mirror.Swap(ctx, t.key, value, at)
		}
	}
	if err == nil {
		t.revision = revision
	}
	return err
}

func (t *term) renew(ctx context.Context) error {
	until := time.Now().Add(holdFor)
	err := t.write(ctx, t.node.ID)
	if err == nil {
		t.until.Store(&until)
	}
	return err
}

// serve runs fn, renews the lease meanwhile, and releases it afterwards.
func (t *term) serve(ctx context.Context, fn func(context.Context, *Lease)) {
	held, lose := context.WithCancel(ctx)
	defer lose()
	lapse := time.AfterFunc(time.Until(*t.until.Load()), lose)
	defer lapse.Stop()
	done := make(chan struct{})
	go func() {
		defer close(done)
		fn(held, &t.Lease)
	}()

	tick := time.NewTicker(renewEvery)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			if t.renew(held) == nil {
				lapse.Reset(time.Until(*t.until.Load()))
			}
		case <-done:
			t.until.Store(&time.Time{})
			release, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
			defer cancel()
			_ = t.write(release, "") // If that fails, the lease lapses.
			return
		}
	}
}
