package cdc

import (
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// maxStoredTables bounds what the roster adds to every append.
const maxStoredTables = 16

// A roster remembers the published tables, so that what the WAL does not tell
// can be noticed, across restarts too: that a table was dropped, renamed or
// taken out of the publication, or that a partition came, went or was truncated.
type roster struct {
	Tables map[string]rosterEntry `json:"tables,omitempty"`
	// With too many Tables the checkpoint has only the Sum of their Members, and their highest OID.
	Sum     uint32 `json:"sum,omitempty"`
	Highest uint32 `json:"highest,omitempty"`
}

type rosterEntry struct {
	Member uint32 `json:"member"` // a hash of which table it is, and how it is published
	// Leaves is a hash of its partitions, Files of their files, and Highest their highest OID.
	Leaves  uint32 `json:"leaves,omitempty"`
	Files   uint32 `json:"files,omitempty"`
	Highest uint32 `json:"highest,omitempty"`
}

func hash(values ...any) uint32 { return crc32.ChecksumIEEE(fmt.Appendln(nil, values...)) }

// entryOf sums up a table, counting only partitions with an OID up to limit.
// Those above were made since the entry that it is to be compared with.
func entryOf(t *catalog.Table, limit uint32) rosterEntry {
	e := rosterEntry{Member: hash(t.OID, t.Channel(), t.Entry, t.Publication.Skipped)}
	for _, leaf := range t.Leaves {
		if leaf.OID <= limit {
			e.Leaves, e.Files, e.Highest = e.Leaves+hash(leaf.OID), e.Files+hash(leaf.File), max(e.Highest, leaf.OID)
		}
	}
	return e
}

const everyOID = 1<<32 - 1

func rosterOf(published []*catalog.Table, limit uint32) *roster {
	r := &roster{Tables: make(map[string]rosterEntry)}
	for _, t := range published {
		if t.OID <= limit {
			e := entryOf(t, everyOID)
			r.Tables[t.Channel()], r.Sum, r.Highest = e, r.Sum+e.Member, max(r.Highest, t.OID)
		}
	}
	return r
}

// stored returns the form for the checkpoint.
func (r *roster) stored() *roster {
	if len(r.Tables) > maxStoredTables {
		return &roster{Sum: r.Sum, Highest: r.Highest}
	}
	return &roster{Tables: r.Tables}
}

// A verdict says what has become of a table since its entry was made.
type verdict int

const (
	intact    verdict = iota
	broken            // rows have come or gone unseen
	rewritten         // a partition has a new file: so have they, unless the whole table was truncated
)

func (e rosterEntry) judge(t *catalog.Table) verdict {
	now := entryOf(t, e.Highest)
	attached := slices.ContainsFunc(t.Leaves, func(leaf catalog.Relation) bool { return leaf.OID > e.Highest && leaf.Attached })
	switch {
	case now.Member != e.Member || now.Leaves != e.Leaves || attached:
		return broken
	case now.Files != e.Files || slices.ContainsFunc(t.Leaves, func(leaf catalog.Relation) bool { return leaf.OID > e.Highest && !hasFirstFile(leaf) }):
		return rewritten
	}
	return intact
}

// hasFirstFile reports whether a partition was never truncated or rewritten: its first file is named after it.
func hasFirstFile(leaf catalog.Relation) bool { return leaf.File == leaf.OID }
