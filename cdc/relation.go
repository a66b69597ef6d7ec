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
)

// A relation is a table as the stream last described it. That description is of
// the change's own time, so it counts for more than the catalog, which is of
// today and only fills in the rest.
type relation struct {
	*pglogrepl.RelationMessage
	name, channel string
	gapAt         pglogrepl.LSN // the last commit that left a gap

	layout change.Layout
	shape  *change.Shape // nil until the catalog has been read
	// readAt is where the WAL ended when the catalog was read. A later transaction
	// makes it be read again if it was provisional, or for its composite types,
	// whose changes the stream does not announce.
	readAt                 pglogrepl.LSN
	provisional, composite bool

	partitioned bool
	narrow      map[uint32][]string // the identity of each partition that was last described as not FULL
}

func (d *decoder) announce(m *pglogrepl.RelationMessage) *relation {
	r := &relation{RelationMessage: m, name: tablename.Join(m.Namespace, m.RelationName)}
	r.channel = d.prefix + r.name
	if old := d.relations[m.RelationID]; old != nil {
		r.partitioned, r.narrow = old.partitioned, old.narrow
	}
	d.relations[m.RelationID] = r
	return r
}

func (r *relation) full() bool { return r.ReplicaIdentity == 'f' }

// identity returns the columns of the identity index, if there is one.
func (r *relation) identity() []string {
	var names []string
	for _, c := range r.Columns {
		if c.Flags&1 != 0 && !r.full() {
			names = append(names, c.Name)
		}
	}
	return names
}

// relation returns a table that is ready to encode a change of the current transaction.
func (d *decoder) relation(ctx context.Context, oid uint32) (*relation, error) {
	r := d.relations[oid]
	switch {
	case r == nil:
		return nil, fmt.Errorf("a change to relation %d, which was never described", oid)
	case r.shape != nil && (d.at.LSN < r.readAt || !r.provisional && !r.composite):
		return r, nil
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if err := d.readCatalog(ctx, r); err != nil {
		return nil, fmt.Errorf("table %q: %w", r.name, err)
	}
	return r, nil
}

func (d *decoder) readCatalog(ctx context.Context, r *relation) error {
	// The transaction may have made a type or a key, and can be streamed before it is
	// visible. The wait is short, as the commit may itself be waiting for this stream.
	now, err := readMoment(ctx, d.pool)
	for pause := time.Millisecond; err == nil && r.shape == nil && !now.sees(d.xid) && pause < 100*time.Millisecond; pause *= 2 {
		if err = sleep(ctx, pause); err == nil {
			now, err = readMoment(ctx, d.pool)
		}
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
	r.shape, r.readAt = change.NewShape(r.layout), now.inserted
	return nil
}

// setLayout takes a nil table if it has been dropped since.
func (r *relation) setLayout(t *catalog.Table) {
	l := change.Layout{Schema: r.Namespace, Table: r.RelationName, Key: r.identity()}
	for _, c := range r.Columns {
		l.Columns = append(l.Columns, c.Name)
	}
	lacks := func(name string) bool { return !slices.Contains(l.Columns, name) }
	if t != nil {
		r.partitioned = t.Partitioned
		if key := t.Key(); (len(l.Key) == 0 || t.Partitioned) && !slices.ContainsFunc(key, lacks) {
			l.Key = key
		}
		for _, c := range t.Columns {
			if c.Generated != "" && lacks(c.Name) {
				l.Unsent = append(l.Unsent, c.Name)
			}
		}
	}
	r.layout = l
}

// judgeOld corrects row.WholeOld for a partitioned table. Postgres sets it by the
// parent's replica identity, but fills the old row by the partition's, with nulls
// for the rest. It names the partition only before its first change after any
// alteration: that is the partition argument, and nil otherwise. In doubt, which
// takes a row with nothing but nulls outside its key, the old row is not whole.
func (r *relation) judgeOld(row *change.Row, partition *relation) {
	if partition != nil {
		if r.partitioned = true; r.narrow == nil {
			r.narrow = make(map[uint32][]string)
		}
		delete(r.narrow, partition.RelationID)
		if !partition.full() {
			r.narrow[partition.RelationID] = partition.identity()
		}
	}
	switch {
	case !r.partitioned || !row.HasOld:
	case partition != nil:
		row.WholeOld = partition.full()
	default:
		row.WholeOld = !r.couldBeNarrow(row.Old)
	}
}

// couldBeNarrow reports whether a partition that sends only its identity could have sent old.
func (r *relation) couldBeNarrow(old []change.Value) bool {
partitions:
	for _, identity := range r.narrow {
		for i, v := range old[:min(len(old), len(r.Columns))] {
			if v.State != change.Null && !slices.Contains(identity, r.Columns[i].Name) {
				continue partitions
			}
		}
		return true
	}
	return false
}
