package cdc

import (
	"slices"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// A verdict says what has become of a table since an inventory was made.
type verdict string

const (
	// Every change to the table's rows has an event.
	tableIntact verdict = "intact"
	// The table is new in the publication, and subscribers have missed none of its rows.
	tableAdded verdict = "added"
	// The table is new in the publication, and may hold rows that should have had events.
	tableAddedLate verdict = "added late"
	// The table was dropped, renamed or taken out of the publication.
	tableRemoved verdict = "removed"
	// The table was replaced or is published differently, or a partition was attached or removed.
	tableAltered verdict = "altered"
	// A partition was rewritten, so its rows may have changed with no event. A TRUNCATE
	// of the whole table is the exception, because it is streamed. judgeRewrite tells them apart.
	tableRewritten verdict = "rewritten"
)

// compare judges each table that is published now or was in the previous inventory,
// and returns the verdicts by name. If the inventory has only a sum and that sum is
// off, there is no telling which table changed, and the one verdict is on allTables.
//
// missedRows reports whether a table that is new in the publication was published too late.
func compare(previous *inventory, published []*catalog.Table, missedRows func(*catalog.Table) bool) map[string]verdict {
	if previous == nil {
		return nil
	}
	if previous.onlySum() && inventoryOf(published, previous.Highest).Sum != previous.Sum {
		return map[string]verdict{allTables: tableAltered}
	}
	verdicts := make(map[string]verdict, len(published))
	for name := range previous.Tables {
		verdicts[name] = tableRemoved // The next loop corrects this for the tables that remain.
	}
	for _, t := range published {
		name := t.Channel()
		entry, known := previous.Tables[name]
		switch {
		case previous.onlySum() && t.OID <= previous.Highest:
			verdicts[name] = tableIntact
		case known:
			verdicts[name] = entry.judge(t)
		case missedRows(t):
			verdicts[name] = tableAddedLate
		default:
			verdicts[name] = tableAdded
		}
	}
	return verdicts
}

// judge compares a table with its earlier entry. A partition that was created since
// is harmless, because it began empty and all its rows were streamed.
func (before inventoryEntry) judge(t *catalog.Table) verdict {
	now := entryOf(t, before.Highest)
	attached := slices.ContainsFunc(t.Leaves, func(leaf catalog.Relation) bool {
		return leaf.OID > before.Highest && leaf.Attached
	})
	if now.Member != before.Member || now.Leaves != before.Leaves || attached {
		return tableAltered
	}
	newLeafRewritten := slices.ContainsFunc(t.Leaves, func(leaf catalog.Relation) bool {
		return leaf.OID > before.Highest && !hasFirstFile(leaf)
	})
	if now.Files != before.Files || newLeafRewritten {
		return tableRewritten
	}
	return tableIntact
}

// hasFirstFile reports whether a partition was never truncated or rewritten.
// Postgres names a relation's first file after the relation's OID.
func hasFirstFile(leaf catalog.Relation) bool { return leaf.File == leaf.OID }

// rewriteFacts is what is known of a table that has a rewritten partition.
type rewriteFacts struct {
	leaves      []catalog.Relation
	truncatedBy uint32 // the last streamed transaction that truncated the whole table, or zero
	// deadline is where the WAL ended when the rewrite was noticed, or zero if it is
	// being noticed now. A TRUNCATE that explains the rewrite commits before there.
	deadline pglogrepl.LSN
	logged   pglogrepl.LSN // how far the stream has got
}

// A rewriteOutcome says what to do about a rewritten partition.
type rewriteOutcome string

const (
	rewriteStreamed rewriteOutcome = "streamed" // It was a TRUNCATE of the whole table, which has its event.
	rewriteNoticed  rewriteOutcome = "noticed"  // Set a deadline for the stream to bring such a TRUNCATE.
	rewritePending  rewriteOutcome = "pending"  // The stream has not reached the deadline yet.
	rewriteMissed   rewriteOutcome = "missed"   // No TRUNCATE came, so the table is due a gap.
)

func judgeRewrite(f rewriteFacts) rewriteOutcome {
	rewrittenByAnother := func(leaf catalog.Relation) bool {
		return !hasFirstFile(leaf) && leaf.ChangedBy != f.truncatedBy
	}
	switch {
	case f.truncatedBy != 0 && !slices.ContainsFunc(f.leaves, rewrittenByAnother):
		return rewriteStreamed
	case f.deadline == 0:
		return rewriteNoticed
	case f.logged < f.deadline:
		return rewritePending
	}
	return rewriteMissed
}
