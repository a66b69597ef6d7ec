package cdc

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
	"github.com/ratatosk-gateway/ratatosk/cdc/internal/pgjson"
	"github.com/ratatosk-gateway/ratatosk/internal/channelname/tablename"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// A relation is a table as the WAL sender last described it. That description is from
// the time of the change, whereas the catalog shows the table as it is now. So the
// description wins, and the catalog only supplies what the description lacks.
type relation struct {
	*pglogrepl.RelationMessage
	name, channel string
	gapAt         pglogrepl.LSN // the last commit that left a gap

	layout change.Layout
	shape  *change.Shape // nil until the catalog has been read
	readAt pglogrepl.LSN // where the WAL ended when the catalog was read
	// provisional means that the catalog was read before the streamed transaction was visible.
	provisional bool
	// composite means that a column has a composite type. The WAL sender does not
	// announce changes to such a type.
	composite bool

	// current is the table as the catalog had it, or nil if it is gone. It is kept until checkDrift has run.
	current *catalog.Table
	checked bool

	deferredKey []int // the places of the key's columns, if the key is deferrable
	deferred    deferredKeys

	partitioned bool
	namedBy     *inventory // see followRename
	// narrow holds, by OID, the identity columns of each partition that was last
	// described without REPLICA IDENTITY FULL.
	narrow map[uint32][]string
}

// announce records a table's new description. The catalog is read at the table's next change.
func (d *decoder) announce(m *pglogrepl.RelationMessage) *relation {
	r := &relation{RelationMessage: m, name: tablename.Join(m.Namespace, m.RelationName)}
	r.channel = d.prefix + r.name
	if old := d.relations[m.RelationID]; old != nil {
		r.partitioned = old.partitioned
		r.narrow = old.narrow
		r.deferred = old.deferred
	}
	d.relations[m.RelationID] = r
	return r
}

func (r *relation) full() bool { return r.ReplicaIdentity == 'f' }

// identity returns the columns of the identity index, if there is one.
func (r *relation) identity() []string {
	const inIdentity = 1 // pgoutput's flag on a column
	var names []string
	for _, c := range r.Columns {
		if c.Flags&inIdentity != 0 && !r.full() {
			names = append(names, c.Name)
		}
	}
	return names
}

// needsCatalog reports whether the catalog must be read before encoding a change that commits at the given position.
func (r *relation) needsCatalog(commit pglogrepl.LSN) bool {
	mayBeStale := r.provisional || r.composite
	return r.shape == nil || (mayBeStale && commit >= r.readAt)
}

// relation returns a table that is ready to encode a change of the current transaction.
func (d *decoder) relation(ctx context.Context, oid uint32) (*relation, error) {
	r := d.relations[oid]
	switch {
	case r == nil:
		return nil, fmt.Errorf("a change to relation %d, which was never described", oid)
	case !r.needsCatalog(d.at.LSN):
		return r, nil
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if err := d.readCatalog(ctx, r); err != nil {
		return nil, fmt.Errorf("table %q: %w", r.name, err)
	}
	return r, nil
}

// visibilityPolling pauses for 1 ms at first, and for 127 ms in all.
var visibilityPolling = backoff.Policy{Window: 2 * time.Millisecond, Doublings: 6, Slots: 1, Tries: 8}

// awaitVisible waits briefly for the current transaction to become visible, and returns
// the last moment that it read. A transaction can be streamed before it is visible, and
// may have made a type or a key that its own rows need. The wait must be short, because
// the commit may itself be waiting for this stream as its synchronous standby.
func (d *decoder) awaitVisible(ctx context.Context) (now moment, err error) {
	for range visibilityPolling.Attempts(ctx) {
		now, err = readMoment(ctx, d.pool)
		if err != nil || now.sees(d.xid) {
			return now, err
		}
	}
	return now, context.Cause(ctx)
}

// readCatalog completes r with the table's key and types, and builds its shape.
func (d *decoder) readCatalog(ctx context.Context, r *relation) (err error) {
	var now moment
	if r.shape == nil {
		now, err = d.awaitVisible(ctx)
	} else {
		now, err = readMoment(ctx, d.pool)
	}
	if err != nil {
		return err
	}
	if r.shape == nil || r.provisional {
		pub, err := catalog.ReadPublication(ctx, d.pool, d.cfg.Publication)
		if err != nil {
			return err
		}
		t, err := catalog.ByOID(ctx, d.pool, pub, r.RelationID)
		if err != nil {
			return err
		}
		if t != nil {
			if err := catalog.ReadTypeParts(ctx, d.pool, t); err != nil {
				return err
			}
		}
		r.current = t
		r.setLayout(t)
		r.provisional = !now.sees(d.xid)
	}

	oids := make([]uint32, len(r.Columns))
	for i, c := range r.Columns {
		oids[i] = c.DataType
	}
	types, err := catalog.Types(ctx, d.pool, oids)
	if err != nil {
		return err
	}
	r.layout.Types = make([]*pgjson.Type, len(types))
	for i, t := range types {
		r.layout.Types[i] = t.JSON
	}
	r.composite = slices.ContainsFunc(r.layout.Types, (*pgjson.Type).HasComposite)
	r.shape = change.NewShape(r.layout)
	r.readAt = now.inserted
	return nil
}

// setLayout merges the description with the catalog's table, which is nil if the table has been dropped.
func (r *relation) setLayout(t *catalog.Table) {
	l := change.Layout{Schema: r.Namespace, Table: r.RelationName, Key: r.identity()}
	for _, c := range r.Columns {
		l.Columns = append(l.Columns, c.Name)
	}
	lacks := func(name string) bool { return !slices.Contains(l.Columns, name) }
	if t != nil {
		r.partitioned = t.Partitioned
		// The description has no key under REPLICA IDENTITY FULL. For a partitioned table it
		// has the parent's key, although the partitions' identities decide what is sent.
		preferCatalog := len(l.Key) == 0 || t.Partitioned
		if key := t.Key(); preferCatalog && !slices.ContainsFunc(key, lacks) {
			l.Key = key
		}
		for _, c := range t.Columns {
			if c.Generated != "" && lacks(c.Name) {
				l.Unsent = append(l.Unsent, c.Name)
			}
		}
	}
	r.layout = l
	r.deferredKey = nil
	if t != nil && t.HasDeferrableKey() {
		for _, name := range l.Key {
			r.deferredKey = append(r.deferredKey, slices.Index(l.Columns, name))
		}
	}
}

// notePartition records the replica identity of one of r's partitions.
func (r *relation) notePartition(partition *relation) {
	r.partitioned = true
	if partition.full() {
		delete(r.narrow, partition.RelationID)
		return
	}
	if r.narrow == nil {
		r.narrow = make(map[uint32][]string)
	}
	r.narrow[partition.RelationID] = partition.identity()
}

// correctWholeOld corrects row.WholeOld for a partitioned table. Postgres sets that flag
// by the parent's replica identity, but fills the old row by the partition's identity,
// with nulls in the other columns.
//
// Postgres names the partition only before its first change after any alteration. For
// other changes partition is nil, and the row's nulls must tell. A row that is all null
// outside its key could have come either way, and is taken not to be whole.
func (r *relation) correctWholeOld(row *change.Row, partition *relation) {
	if !r.partitioned || !row.HasOld {
		return
	}
	if partition != nil {
		row.WholeOld = partition.full()
	} else {
		row.WholeOld = !r.couldBeNarrow(row.Old)
	}
}

// couldBeNarrow reports whether a partition that sends only its identity could have sent old.
func (r *relation) couldBeNarrow(old []change.Value) bool {
	for _, identity := range r.narrow {
		if r.nullOutside(identity, old) {
			return true
		}
	}
	return false
}

// nullOutside reports whether a row is null in every column but the given ones.
func (r *relation) nullOutside(columns []string, row []change.Value) bool {
	for i := range min(len(row), len(r.Columns)) {
		if row[i].State != change.Null && !slices.Contains(columns, r.Columns[i].Name) {
			return false
		}
	}
	return true
}
