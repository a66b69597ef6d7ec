package source

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	rowsMethod cluster.Method[rowsCall, rowsPage] = "rows"

	rowsPoll = 2 * time.Second // a call that has no rows to give returns after this
	// A snapshot is dropped if nobody has asked for more of it for this long.
	snapshotIdle = 2 * time.Minute
)

type rowsCall struct {
	ID     string
	Start  *snapshotStart // only on the first call
	Offset int64
	Drop   bool
}

type snapshotStart struct {
	Channel string
	Plan    projection.Plan
}

type rowsPage struct {
	Data []byte      // one row on each line; a page may end within a line
	Seam *table.Seam // set on the last page
}

// Snapshot passes the data of a table's snapshot events, as a plan shows them, to
// emit. The database's transaction does not wait for emit: the rows are spooled.
func (s *Set) Snapshot(ctx context.Context, c pubsub.Channel, plan projection.Plan, emit func(rows [][]byte) error) (_ table.Seam, err error) {
	call := rowsCall{ID: rand.Text(), Start: &snapshotStart{c.String(), plan}}
	defer func() {
		if err != nil {
			_, _ = rowsMethod.Call(context.WithoutCancel(ctx), s.Node, event.OriginOf(c), time.Second, rowsCall{ID: call.ID, Drop: true}) // If that fails, it is dropped as idle.
		}
	}()
	var rest []byte
	for {
		page, err := rowsMethod.CallLeader(ctx, s.Node, event.OriginOf(c), rowsPoll+listenTimeout, call)
		if err != nil {
			return table.Seam{}, err
		}
		call.Start = nil
		call.Offset += int64(len(page.Data))
		lines := bytes.Split(append(rest, page.Data...), []byte("\n"))
		rest = lines[len(lines)-1] // The page may end within a row.
		if err := emit(lines[:len(lines)-1]); err != nil {
			return table.Seam{}, err
		}
		if page.Seam != nil {
			return *page.Seam, nil
		}
	}
}

// snapshots are the snapshots of one database that are being taken or read. They live on the node that reads the database.
type snapshots struct {
	*database
	tasks  supervise.Tasks
	onDisk atomic.Int64

	mu   sync.Mutex
	open map[string]*snapshot
}

type snapshot struct {
	spool
	drop context.CancelFunc
	idle *time.Timer
}

func (all *snapshots) read(ctx context.Context, call rowsCall) (rowsPage, error) {
	all.mu.Lock()
	if call.Start != nil && all.open[call.ID] == nil {
		all.start(call.ID, *call.Start)
	}
	s := all.open[call.ID]
	all.mu.Unlock()
	if s == nil {
		return rowsPage{}, errDown
	}
	if call.Drop {
		s.drop()
		return rowsPage{}, nil
	}
	s.idle.Reset(snapshotIdle)
	ctx, cancel := context.WithTimeout(ctx, rowsPoll)
	defer cancel()
	page, err := s.page(ctx, call.Offset)
	if err != nil || page.Seam != nil {
		s.drop()
	}
	return redact(page, err)
}

// start has a task take a snapshot, and keep it until it is dropped. The lock is held.
func (all *snapshots) start(id string, start snapshotStart) {
	ctx, drop := context.WithCancel(all.tasks.Context())
	s := &snapshot{spool: spool{onDisk: &all.onDisk}, drop: drop, idle: time.AfterFunc(snapshotIdle, drop)}
	started := all.tasks.Go(func() {
		seam, err := all.take(ctx, start, &s.spool)
		if pubsub.CodeOf(err) == pubsub.Unavailable && ctx.Err() == nil && !errors.Is(err, errDown) {
			all.set.Logger.Warn("cannot take a snapshot", "channel", start.Channel, "error", err)
		}
		s.finish(seam, err)
		<-ctx.Done()
		s.idle.Stop()
		s.close()
		all.mu.Lock()
		defer all.mu.Unlock()
		delete(all.open, id)
	})
	if started {
		all.open[id] = s
	}
}

func (all *snapshots) take(ctx context.Context, start snapshotStart, out *spool) (table.Seam, error) {
	c, err := all.set.Parse(start.Channel)
	if err != nil {
		return table.Seam{}, err
	}
	p, err := all.set.Projections.New(c, start.Plan)
	if err != nil {
		return table.Seam{}, err
	}
	info, err := all.describe(ctx, c.Name())
	if err != nil {
		return table.Seam{}, err
	}
	render := p.Rows(info)
	return all.db.Snapshot(ctx, p.Query(info), func(record []byte) error {
		if data := render(record); data != nil {
			return out.add(data)
		}
		return nil
	})
}
