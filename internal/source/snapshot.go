package source

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	rowsMethod natsstore.Method[rowsCall, rowsPage] = "rows"

	rowsPoll = 2 * time.Second // a call that has no rows to give returns after this
	// A snapshot that nobody has asked more of for this long is dropped.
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
	Data []byte      // the events' data, one a line, cut anywhere
	Seam *table.Seam // set on the last page
}

// Snapshot passes the data of a table's snapshot events, as a plan shows them, to
// emit. The database's transaction does not wait for emit: the rows are spooled.
func (s *Set) Snapshot(ctx context.Context, c pubsub.Channel, plan projection.Plan, emit func(rows [][]byte) error) (_ table.Seam, err error) {
	call := rowsCall{ID: rand.Text(), Start: &snapshotStart{c.String(), plan}}
	defer func() {
		if err != nil {
			_, _ = rowsMethod.Call(context.WithoutCancel(ctx), s.Node.Conn, event.OriginOf(c), time.Second, rowsCall{ID: call.ID, Drop: true}) // Else it idles out.
		}
	}()
	var rest []byte
	for {
		page, err := rowsMethod.CallPatiently(ctx, s.Node.Conn, event.OriginOf(c), rowsPoll+listenTimeout, call)
		if err != nil {
			return table.Seam{}, err
		}
		call.Start, call.Offset = nil, call.Offset+int64(len(page.Data))
		rows := bytes.Split(append(rest, page.Data...), []byte("\n"))
		rows, rest = rows[:len(rows)-1], rows[len(rows)-1]
		if err := emit(rows); err != nil {
			return table.Seam{}, err
		}
		if page.Seam != nil {
			return *page.Seam, nil
		}
	}
}

// snapshots are those that the node that reads a database is taking or handing out.
type snapshots struct {
	*database
	ctx    context.Context
	tasks  sync.WaitGroup
	onDisk atomic.Int64

	mu   sync.Mutex
	open map[string]*snapshot
}

type snapshot struct {
	spool
	drop context.CancelFunc
	idle *time.Timer
}

func newSnapshots(ctx context.Context, d *database) *snapshots {
	return &snapshots{database: d, ctx: ctx, open: map[string]*snapshot{}}
}

// wait returns once all have been cleared away, which they are when their context ends.
func (all *snapshots) wait() {
	all.mu.Lock() // Once it is had, start sees that the context has ended.
	defer all.tasks.Wait()
	defer all.mu.Unlock()
}

func (all *snapshots) read(ctx context.Context, call rowsCall) (rowsPage, error) {
	all.mu.Lock()
	if call.Start != nil && all.open[call.ID] == nil && all.ctx.Err() == nil {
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
	return discreet(page, err)
}

func (all *snapshots) start(id string, start snapshotStart) {
	ctx, drop := context.WithCancel(all.ctx)
	s := &snapshot{spool: spool{onDisk: &all.onDisk}, drop: drop, idle: time.AfterFunc(snapshotIdle, drop)}
	all.open[id] = s
	all.tasks.Go(func() {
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
}

func (all *snapshots) take(ctx context.Context, start snapshotStart, out *spool) (table.Seam, error) {
	c, err := all.set.Parse(start.Channel)
	if err != nil {
		return table.Seam{}, err
	}
	v, err := all.set.Views.New(c, start.Plan)
	if err != nil {
		return table.Seam{}, err
	}
	if _, err := all.await(ctx, ""); err != nil {
		return table.Seam{}, err
	}
	info, err := all.db.Describe(ctx, c.Name())
	if err != nil {
		return table.Seam{}, err
	}
	render := v.Rows(info)
	return all.db.Snapshot(ctx, v.Query(info), func(record []byte) error {
		if data := render(record); data != nil {
			return out.add(data)
		}
		return nil
	})
}
