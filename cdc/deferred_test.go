package cdc

import (
	"maps"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
)

func keyValue(key int) []change.Value {
	return []change.Value{{State: change.Present, Text: []byte(strconv.Itoa(key))}}
}

// A transaction moves rows among a few keys. If it ends with unique keys, and no collision
// was reported, then a client that keeps rows by key has the right rows.
func TestAClientGoesWrongOnlyIfACollisionIsReported(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		keyOfRow := []int{0, 1, 2}
		client := map[int]int{0: 0, 1: 1, 2: 2}
		var watch deferredKeys
		reported := false
		for range rapid.IntRange(1, 5).Draw(t, "updates") {
			row := rapid.IntRange(0, 2).Draw(t, "row")
			key := rapid.IntRange(0, 6).Draw(t, "key")
			update := &change.Row{Op: 'U', Old: keyValue(keyOfRow[row]), New: keyValue(key)}
			reported = watch.collides(1, update, []int{0}) || reported
			delete(client, keyOfRow[row])
			client[key] = row
			keyOfRow[row] = key
		}
		table := map[int]int{}
		for row, key := range keyOfRow {
			table[key] = row
		}
		if len(table) == len(keyOfRow) && !reported && !maps.Equal(client, table) {
			t.Fatalf("the client has %v, and the table %v", client, table)
		}
	})
}

func TestPlainWritesToADeferrableKeyAreNoCollision(t *testing.T) {
	var watch deferredKeys
	for i, row := range []*change.Row{
		{Op: 'I', New: keyValue(1)},
		{Op: 'U', Old: keyValue(1), New: keyValue(1)},
		{Op: 'U', Old: keyValue(2), New: keyValue(3)},
		{Op: 'D', Old: keyValue(4)},
	} {
		if watch.collides(1, row, []int{0}) {
			t.Errorf("change %d is taken for a collision", i)
		}
	}
	if watch.collides(2, &change.Row{Op: 'D', Old: keyValue(1)}, []int{0}) {
		t.Error("a later transaction is taken for a collision")
	}
}
