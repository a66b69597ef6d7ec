package cdc

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
	"github.com/ratatosk-gateway/ratatosk/internal/channelname/tablename"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	// seamRetries is how often a snapshot is taken again in the hope of no late transaction.
	seamRetries = 3
	// nearEnd is how close, in bytes, the stream must be to the WAL's end before a snapshot is begun.
	nearEnd = 16 << 20
)

var errNotLive = pubsub.Errorf(pubsub.Unavailable, "no snapshot can be taken while the database is not being followed")

// Snapshot calls row with each current row of a table, as a JSON object that is
// valid during the call, and says where those rows meet the log. It holds a
// transaction open meanwhile, so row must be quick. Only a few run at once; the
// others wait.
//
// Its error is Unavailable unless Stream is live throughout, and Forbidden if
// the gateway's role may not read every row.
func (s *Source) Snapshot(ctx context.Context, q table.Query, row func(record []byte) error) (table.Seam, error) {
	c := s.session.Load()
	if c == nil {
		return table.Seam{}, errNotLive
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.ctx, func() { cancel(errNotLive) })()
	seam, err := c.snapshot(ctx, q, row)
	switch {
	case c.ctx.Err() != nil:
		return table.Seam{}, errNotLive
	case err != nil:
		return table.Seam{}, err
	}
	return seam, nil
}

func (c *session) snapshot(ctx context.Context, q table.Query, row func([]byte) error) (seam table.Seam, err error) {
	if err := c.snapshots.Acquire(ctx, 1); err != nil {
		return seam, err
	}
	defer c.snapshots.Release(1)
	if err := c.awaitBacklog(ctx); err != nil {
		return seam, err
	}
	conn, err := c.pool.Acquire(ctx)
	if err != nil {
		return seam, err
	}
	defer conn.Release() // The pool closes a connection that is still in a transaction.

	for try := 0; ; try++ {
		var t *catalog.Table
		t, seam, err = c.begin(ctx, conn.Conn(), q.Table)
		again := try < seamRetries && (len(seam.Late) > 0 || errors.Is(err, errOvertaken))
		if err == nil && !again {
			err = c.readRows(ctx, conn.Conn(), t, q.Equal, row)
		}
		_, ended := conn.Exec(ctx, "ROLLBACK")
		if !again {
			return seam, err
		}
		if err := errors.Join(ended, sleep(ctx, time.Millisecond<<(2*try))); err != nil {
			return seam, err
		}
	}
}

// awaitBacklog keeps a snapshot from holding its transaction open while the stream catches up.
func (c *session) awaitBacklog(ctx context.Context) error {
	for end := c.walEnd.Load(); ; {
		fed, moved := c.fed.get()
		if uint64(fed)+nearEnd >= end {
			return nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// begin opens the snapshot's transaction and finds its seam.
func (c *session) begin(ctx context.Context, conn *pgx.Conn, name string) (*catalog.Table, table.Seam, error) {
	schema, relation, err := tablename.Split(name)
	if err != nil {
		return nil, table.Seam{}, pubsub.Errorf(pubsub.InvalidChannel, "%v", err)
	}
	// TRUNCATE and rewrites empty a table for older snapshots, so the lock, which takes no snapshot, comes first.
	_, err = conn.Exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '10s'; "+
		"LOCK TABLE "+catalog.Quote(schema, relation)+" IN ACCESS SHARE MODE")
	if sqlState(err) == lockTimeout { // It must not keep other tables' snapshots waiting for ever.
		return nil, table.Seam{}, pubsub.Errorf(pubsub.Unavailable, "table %q is locked, as by ALTER TABLE; try again when that has ended", name)
	}
	if sqlState(err) != "" && ctx.Err() == nil {
		// Whatever is wrong with the table, the catalog explains it better.
		if _, ended := conn.Exec(ctx, "ROLLBACK"); ended == nil {
			if _, why := c.readableTable(ctx, conn, name); why != nil {
				err = why
			}
		}
	}
	if err != nil {
		return nil, table.Seam{}, err
	}
	settled, before := c.bounds()
	now, err := readMoment(ctx, conn)
	if err != nil {
		return nil, table.Seam{}, err
	}
	t, err := c.readableTable(ctx, conn, name)
	if err != nil {
		return nil, table.Seam{}, err
	}
	c.unsettled.settle(now)
	seam, err := c.findSeam(ctx, t.Channel(), now, settled, before)
	return t, seam, err
}

func (c *session) readableTable(ctx context.Context, q catalog.Querier, name string) (*catalog.Table, error) {
	t, err := c.findTable(ctx, q, name)
	switch {
	case err != nil:
		return nil, err
	case !t.Published():
		return nil, c.notPublished(t)
	}
	if err := checkReadable(t, c.server.Role); err != nil {
		return nil, pubsub.Errorf(pubsub.Forbidden, "%v", err)
	}
	return t, nil
}

func checkReadable(t *catalog.Table, role string) error {
	switch {
	case !t.Readable:
		return faultf(fmt.Sprintf("GRANT USAGE ON SCHEMA %[1]s TO %[3]s; GRANT SELECT ON %[2]s TO %[3]s;", catalog.Quote(t.Schema), t.SQL(), catalog.Quote(role)),
			"the gateway's role may not read table %q, so it can have no snapshot", t.Channel())
	case t.RowSecurity:
		return faultf("ALTER ROLE "+catalog.Quote(role)+" BYPASSRLS;",
			"row-level security would hide rows of table %q from a snapshot, though not from its changes", t.Channel())
	}
	return nil
}

func (s *Source) readRows(ctx context.Context, conn *pgx.Conn, t *catalog.Table, equal map[string][]string, row func([]byte) error) error {
	types, err := t.Types(ctx, conn)
	if err != nil {
		return err
	}
	filter, err := catalog.RowFilter(ctx, conn, t)
	if err != nil {
		return err
	}
	where := condition{utf8: conn.PgConn().ParameterStatus("server_encoding") == "UTF8"}
	if filter != "" {
		where.terms = append(where.terms, "("+filter+")")
	}
	layout := change.Layout{Key: t.Key()}
	var selected []string
	for i, col := range t.Columns {
		if t.Sends(col) {
			layout.Columns, layout.Types = append(layout.Columns, col.Name), append(layout.Types, types[i].JSON)
			selected = append(selected, catalog.Quote(col.Name))
			where.restrict(col.Name, types[i].Base, equal[col.Name])
		}
	}
	if _, err := conn.Exec(ctx, "SET LOCAL search_path = "+valuePath); err != nil {
		return err
	}

	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	shape, encoder := change.NewShape(layout), change.Encoder{Limit: s.maxEvent}
	rows := conn.PgConn().ExecParams(ctx, "SELECT "+strings.Join(selected, ", ")+" FROM "+t.Target()+where.String(), where.values, where.types, nil, nil)
	for rows.NextRow() {
		if err := row(encoder.Record(shape, rows.Values())); err != nil {
			abandon() // Closing would otherwise read the rest of the table.
			_, _ = rows.Close()
			return err
		}
	}
	if _, err := rows.Close(); err != nil {
		return fmt.Errorf("read table %q: %w", t.Channel(), err)
	}
	return nil
}
