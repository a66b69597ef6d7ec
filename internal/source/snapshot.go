package source

import (
	"bytes"
	"context"
	"crypto/rand"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	rowsMethod cluster.Method[rowsCall, rowsPage] = "rows"

	rowsPoll = 2 * time.Second // a call that has no rows to give returns after this
	// A reader that has asked for nothing for this long is taken to be gone.
	snapshotIdle = 2 * time.Minute
)

type rowsCall struct {
	ID     string         // of the reader
	Start  *snapshotStart // only on the first call
	Offset int64
	Drop   bool
}

type snapshotStart struct {
	Channel string
	Plan    projection.Plan
	// ReloadAt is the position of the gap that makes a client load its rows again, or zero for its first rows.
	ReloadAt event.Position
}

type rowsPage struct {
	Data []byte      // one row on each line; a page may end within a line
	Seam *table.Seam // set on the last page
}

// Snapshot passes the data of a table's snapshot events, as a plan shows them, to
// emit. The database's transaction does not wait for emit: the rows are spooled.
func (s *Set) Snapshot(ctx context.Context, c pubsub.Channel, plan projection.Plan, reloadAt event.Position, emit func(rows [][]byte) error) (_ table.Seam, err error) {
	call := rowsCall{ID: rand.Text(), Start: &snapshotStart{c.String(), plan, reloadAt}}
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
