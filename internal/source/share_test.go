package source_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// A countedDatabase takes a second for each snapshot, and counts them.
type countedDatabase struct {
	spiedDatabase
	taken, running, mostAtOnce atomic.Int32
}

func newCountedDatabase() *countedDatabase {
	db := &countedDatabase{}
	db.afterRows = func(context.Context, *table.Seam, func([]byte) error) error {
		db.taken.Add(1)
		db.mostAtOnce.Store(max(db.mostAtOnce.Load(), db.running.Add(1)))
		defer db.running.Add(-1)
		time.Sleep(time.Second)
		return nil
	}
	return db
}

// open subscribes clients, lets their first snapshots pass, and starts the counts afresh.
func (db *countedDatabase) open(n *memgateway.Node, count int, options func(i int) string) (clients []*memgateway.Client) {
	for i := range count {
		clients = append(clients, n.Subscribe(memgateway.Todos, options(i)))
	}
	time.Sleep(time.Duration(count) * time.Second)
	for _, c := range clients {
		c.Take()
	}
	db.taken.Store(0)
	db.mostAtOnce.Store(0)
	return clients
}

func TestIdenticalReloadsAreReadOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := newCountedDatabase()
		db.Insert(todo(1))
		leader, standby := startPair(t, memgateway.WithDatabase(db))
		alike := func(int) string { return withSnapshot }
		clients := append(db.open(leader, 10, alike), db.open(standby, 10, alike)...)
		db.AlterTable()
		time.Sleep(5 * time.Second)
		for _, c := range clients {
			frames := c.ExpectChanges("GAP:upstream", change("snapshot", 1), "SYNCED")
			want.Equal(t, "the cause", frames[0].Cause, memgateway.AlteredCause)
		}
		want.Equal(t, "the snapshots", db.taken.Load(), 1)
	})
}

func TestDifferentReloadsRunOneAtATimeAndLetANewClientPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := newCountedDatabase()
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		clients := db.open(n, 10, func(i int) string { return fmt.Sprintf(`%s,"filter":{"owner":%d}`, withSnapshot, i) })
		db.AlterTable()
		time.Sleep(3500 * time.Millisecond)
		want.Equal(t, "the most snapshots at once", db.mostAtOnce.Load(), 1)
		newcomer := n.Subscribe(memgateway.Todos, withSnapshot)
		time.Sleep(1100 * time.Millisecond)
		newcomer.Expect("SYNCED")
		time.Sleep(6 * time.Second)
		for _, c := range clients {
			c.Expect("GAP:upstream", "SYNCED")
		}
	})
}

func TestANewClientSeesWhatWasCommittedBeforeItAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := newCountedDatabase()
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		first := n.Subscribe(memgateway.Todos, withSnapshot)
		synctest.Wait()
		db.Insert(todo(1))
		later := []*memgateway.Client{n.Subscribe(memgateway.Todos, withSnapshot), n.Subscribe(memgateway.Todos, withSnapshot)}
		n.Subscribe(memgateway.Todos, withSnapshot).Drop()
		time.Sleep(3 * time.Second)
		first.ExpectChanges("SYNCED", change("insert", 1))
		for _, c := range later {
			c.ExpectChanges(change("snapshot", 1), "SYNCED")
		}
		want.Equal(t, "the snapshots", db.taken.Load(), 2)
	})
}

func TestAReloadNeverUsesASnapshotFromBeforeItsGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := newCountedDatabase()
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		c := db.open(n, 1, func(int) string { return withSnapshot })[0]
		for range 2 {
			db.AlterTable()
			time.Sleep(1500 * time.Millisecond)
			c.Expect("GAP:upstream", "SYNCED")
		}
		want.Equal(t, "the snapshots", db.taken.Load(), 2)
	})
}
