package cdc

import (
	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
)

// maxTrackedKeys bounds what one transaction makes the decoder remember of one table.
const maxTrackedKeys = 1 << 16

// deferredKeys watches a transaction on a table whose key is deferrable.
//
// Within such a transaction two rows can have the same key, as in UPDATE t SET id = id + 1.
// A client that keeps rows by key then overwrites one of them. The keys are unique again by the
// commit, so one of the two rows must give that key up. That is what this looks for: a row that
// gives up a key which the transaction itself has put in place.
type deferredKeys struct {
	commit   pglogrepl.LSN // of the transaction
	placed   map[uint64]struct{}
	reported bool
}

// collides takes the next row of a table, and reports true once for each transaction in which keys may have collided.
func (k *deferredKeys) collides(commit pglogrepl.LSN, row *change.Row, keyColumns []int) bool {
	if k.commit != commit {
		*k = deferredKeys{commit: commit, placed: map[uint64]struct{}{}}
	}
	if k.reported {
		return false
	}
	oldKey, newKey := hashKeys(row, keyColumns)
	if row.Op == 'U' && oldKey == newKey {
		return false
	}
	if row.Op != 'I' {
		_, placedHere := k.placed[oldKey]
		k.reported = placedHere || len(k.placed) >= maxTrackedKeys
	}
	if row.Op != 'D' && len(k.placed) < maxTrackedKeys {
		k.placed[newKey] = struct{}{}
	}
	return k.reported
}

func hashKeys(row *change.Row, keyColumns []int) (oldKey, newKey uint64) {
	for _, i := range keyColumns {
		var before, after change.Value
		if i < len(row.Old) {
			before = row.Old[i]
		}
		if i < len(row.New) {
			after = row.New[i]
		}
		if after.State == change.Unchanged {
			after = before
		}
		oldKey = oldKey*31 + xxhash.Sum64(before.Text)
		newKey = newKey*31 + xxhash.Sum64(after.Text)
	}
	return oldKey, newKey
}
