package cdc

import "github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"

// A summary is what the first release kept in the checkpoint in place of an inventory.
// It is read once, after an upgrade, so that a table which was dropped or lost a partition
// while the gateway was down still gets its gap. Its JSON and its hashes are a stored format.
type summary struct {
	Tables map[string]summaryEntry `json:"tables,omitempty"`
	// With many tables there are no entries. Sum then adds up their Member hashes, and Highest is their highest OID.
	Sum     uint32 `json:"sum,omitempty"`
	Highest uint32 `json:"highest,omitempty"`
}

type summaryEntry struct {
	Member  uint32 `json:"member"`            // a hash of which table it is, and how it is published
	Leaves  uint32 `json:"leaves,omitempty"`  // a hash of the partitions' OIDs
	Files   uint32 `json:"files,omitempty"`   // a hash of the partitions' files
	Highest uint32 `json:"highest,omitempty"` // the highest OID of a partition
}

func summarize(t *catalog.Table) summaryEntry {
	entry := summaryEntry{Member: hash(t.OID, t.Channel(), t.Entry, t.Publication.Skipped)}
	for _, leaf := range t.Leaves {
		entry.Leaves += hash(leaf.OID)
		entry.Files += hash(leaf.File)
		entry.Highest = max(entry.Highest, leaf.OID)
	}
	return entry
}

// compare returns what has happened to the tables since the summary, which may be nil, was made.
// A summary knows nothing of columns, so every live table loads its rows again.
func (s *summary) compare(published []*catalog.Table) map[string]finding {
	findings := map[string]finding{allTables: unknownPast}
	if s == nil {
		return findings
	}
	var sum uint32
	now := map[string]summaryEntry{}
	for _, t := range published {
		now[t.Channel()] = summarize(t)
		if t.OID <= s.Highest {
			sum += summarize(t).Member
		}
	}
	if sum != s.Sum {
		findings[allTables] = tableReplaced
	}
	for name, before := range s.Tables {
		if now[name] != before {
			findings[name] = tableReplaced
		}
	}
	return findings
}
