package source

import (
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Database is a source of table changes. The cdc package has the one there is, and says what each method does.
type Database interface {
	pubsub.Checker
	Stream(ctx context.Context, log table.Log, live func()) error
	Describe(ctx context.Context, name string) (table.Info, error)
	Coerce(ctx context.Context, column table.Column, values []string) ([]json.RawMessage, error)
	Snapshot(ctx context.Context, q table.Query, row func(record []byte) error) (table.Seam, error)
	Lag() int64
}

const (
	describeMethod natsstore.Method[string, table.Info]            = "describe"
	coerceMethod   natsstore.Method[coerceCall, []json.RawMessage] = "coerce"
)

type coerceCall struct {
	Column table.Column
	Values []string
}

// Describe implements [view.Tables].
func (s *Set) Describe(ctx context.Context, c pubsub.Channel) (table.Info, error) {
	return describeMethod.CallPatiently(ctx, s.Node.Conn, event.OriginOf(c), listenTimeout, c.Name())
}

// Coerce implements [view.Tables].
func (s *Set) Coerce(ctx context.Context, c pubsub.Channel, column table.Column, values []string) ([]json.RawMessage, error) {
	return coerceMethod.CallPatiently(ctx, s.Node.Conn, event.OriginOf(c), listenTimeout, coerceCall{column, values})
}

// database runs a Database.
type database struct {
	set    *Set
	origin string
	db     Database
	retry  backoff.Policy
	tried  atomic.Bool // it has been seen to be past its first attempt

	changed coalesce.Signal
	mu      sync.Mutex
	at      event.Position // of its Up mark, while it is live
	err     error          // why it is not
}

// AddDatabase adds a source of table changes.
func (s *Set) AddDatabase(namespace string, db Database, retry backoff.Policy) {
	origin := "cdc." + namespace
	s.runners[origin] = &database{set: s, origin: origin, db: db, retry: retry}
}

func (d *database) serve() (stop func()) {
	return checkMethod.Serve(d.set.Node.Conn, d.origin, func(ctx context.Context, _ struct{}) ([]pubsub.Finding, error) { return d.db.Check(ctx), nil })
}

func (d *database) status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	status := statusOf(d.at != 0, d.err)
	status.LagBytes = d.db.Lag()
	return status
}

func (d *database) setState(at event.Position, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if at != 0 {
		d.set.Logger.Info("streaming table changes", "source", d.origin)
	} else if err != nil && (d.err == nil || d.err.Error() != err.Error()) {
		d.set.Logger.Warn("cannot stream table changes; retrying", "source", d.origin, "error", err)
	}
	d.at, d.err = at, err
	d.changed.Broadcast()
}

// await returns the position of the Up mark. It waits only for the first attempt.
func (d *database) await(ctx context.Context, _ string) (event.Position, error) {
	for {
		d.mu.Lock()
		at, err, changed := d.at, d.err, d.changed.Wait()
		d.mu.Unlock()
		if at != 0 {
			return at, nil
		}
		if err != nil {
			return 0, errDown
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, errDown
		}
	}
}

// discreet keeps a connection's error, which may name hosts and roles, from clients.
func discreet[T any](value T, err error) (T, error) {
	if pubsub.CodeOf(err) == pubsub.Unavailable {
		err = errDown
	}
	return value, err
}

func (d *database) lead(ctx context.Context, lease *cluster.Lease) {
	conn := d.set.Node.Conn
	defer listenMethod.Serve(conn, d.origin, d.await)()
	defer describeMethod.Serve(conn, d.origin, func(ctx context.Context, name string) (table.Info, error) {
		if _, err := d.await(ctx, name); err != nil { // Until then the publication may not be made.
			return table.Info{}, err
		}
		return discreet(d.db.Describe(ctx, name))
	})()
	defer coerceMethod.Serve(conn, d.origin, func(ctx context.Context, call coerceCall) ([]json.RawMessage, error) {
		return discreet(d.db.Coerce(ctx, call.Column, call.Values))
	})()
	snapshots := newSnapshots(ctx, d)
	defer snapshots.wait()
	defer rowsMethod.Serve(conn, d.origin, snapshots.read)()
	defer d.setState(0, nil)

	announced := false // the log's last mark is Down
	for failures := 0; ; failures++ {
		began := time.Now()
		wasLive, err := d.attempt(ctx, lease)
		if ctx.Err() != nil {
			return
		}
		d.setState(0, err)
		if wasLive || !announced {
			down := []*event.Event{{Kind: event.Down}}
			announced = d.set.Log.Writer(d.origin, lease.Held).Append(ctx, down) == nil
		}
		if wasLive && time.Since(began) > time.Second {
			failures = 0
		}
		if !backoff.Sleep(ctx, d.retry.Delay(failures)) {
			return
		}
	}
}

func (d *database) attempt(ctx context.Context, lease *cluster.Lease) (wasLive bool, err error) {
	log, err := openTableLog(ctx, d.set, d.set.Log.Writer(d.origin, lease.Held))
	if err != nil {
		return false, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	var wg sync.WaitGroup
	wg.Go(func() {
		for backoff.Sleep(ctx, preserveEvery) {
			if err := log.writer.Preserve(ctx); err != nil {
				fail(err)
			}
		}
	})
	fail(d.db.Stream(ctx, log, func() {
		up := &event.Event{Kind: event.Up}
		if err := log.writer.Append(ctx, []*event.Event{up}); err != nil {
			fail(err)
			return
		}
		wasLive = true
		d.setState(up.Pos, nil)
	}))
	wg.Wait()
	return wasLive, context.Cause(ctx)
}
