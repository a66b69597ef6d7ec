package cdc

import (
	"fmt"
	"hash/crc32"
	"math"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

const (
	// maxStoredTables bounds what the inventory adds to every append.
	maxStoredTables = 16
	// everyOID is a limit on OIDs that leaves nothing out.
	everyOID = math.MaxUint32
)

// An inventory remembers the published tables from one poll to the next, and across
// restarts. Comparing it with the catalog shows what the WAL does not: that a table
// was dropped, renamed or taken out of the publication, or that a partition came,
// went or was truncated.
//
// It is part of the checkpoint, so its JSON and its hashes are a stored format.
type inventory struct {
	Tables map[string]inventoryEntry `json:"tables,omitempty"`
	// Sum adds up the Member hashes of the tables, and Highest is their highest OID.
	// When there are too many tables, the checkpoint holds only these two.
	Sum     uint32 `json:"sum,omitempty"`
	Highest uint32 `json:"highest,omitempty"`
}

// An inventoryEntry describes one table. Only Member is set if the table has no partitions.
type inventoryEntry struct {
	Member  uint32 `json:"member"`            // a hash of which table it is, and how it is published
	Leaves  uint32 `json:"leaves,omitempty"`  // a hash of the partitions' OIDs
	Files   uint32 `json:"files,omitempty"`   // a hash of the partitions' files
	Highest uint32 `json:"highest,omitempty"` // the highest OID of a partition
}

func hash(values ...any) uint32 { return crc32.ChecksumIEEE(fmt.Appendln(nil, values...)) }

// entryOf describes a table, counting only the partitions with an OID up to limit.
// With an earlier entry's Highest as the limit, it leaves out the partitions made since.
func entryOf(t *catalog.Table, limit uint32) inventoryEntry {
	entry := inventoryEntry{Member: hash(t.OID, t.Channel(), t.Entry, t.Publication.Skipped)}
	for _, leaf := range t.Leaves {
		if leaf.OID <= limit {
			entry.Leaves += hash(leaf.OID)
			entry.Files += hash(leaf.File)
			entry.Highest = max(entry.Highest, leaf.OID)
		}
	}
	return entry
}

// inventoryOf describes the tables with an OID up to limit.
func inventoryOf(published []*catalog.Table, limit uint32) *inventory {
	inv := &inventory{Tables: make(map[string]inventoryEntry)}
	for _, t := range published {
		if t.OID <= limit {
			entry := entryOf(t, everyOID)
			inv.Tables[t.Channel()] = entry
			inv.Sum += entry.Member
			inv.Highest = max(inv.Highest, t.OID)
		}
	}
	return inv
}

// forCheckpoint returns either the entries or their sum, as the checkpoint stores them.
func (inv *inventory) forCheckpoint() *inventory {
	if len(inv.Tables) > maxStoredTables {
		return &inventory{Sum: inv.Sum, Highest: inv.Highest}
	}
	return &inventory{Tables: inv.Tables}
}

// onlySum reports whether the inventory comes from a checkpoint that had no room for the entries.
func (inv *inventory) onlySum() bool { return inv.Tables == nil && inv.Highest != 0 }
