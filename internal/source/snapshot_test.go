package source_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

const withSnapshot = `"snapshot":true`

func TestAChangeDuringASnapshotComesOnceAfterIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &spiedDatabase{}
		db.afterRows = func(context.Context, *table.Seam, func([]byte) error) error {
			db.Insert(todo(2))
			time.Sleep(5 * time.Second) // The change is stored, and passes the live path, long before the snapshot ends.
			return nil
		}
		db.Insert(todo(1))
		_, standby := startPair(t, memgateway.WithDatabase(db))
		c := standby.Subscribe(memgateway.Todos, withSnapshot)
		time.Sleep(6 * time.Second)
		db.Insert(todo(3))
		c.ExpectChanges(change("snapshot", 1), "SYNCED", change("insert", 2), change("insert", 3))
	})
}

func TestOnlyTheLateTransactionsBeforeASeamAreSentAfterTheSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &spiedDatabase{}
		db.afterRows = func(_ context.Context, seam *table.Seam, row func([]byte) error) error {
			late := db.Insert(todo(1))
			db.Insert(todo(2)) // The snapshot sees this one, although it is later in the WAL.
			time.Sleep(time.Millisecond)
			*seam = table.Seam{From: seam.Cut, Cut: db.latestLog().End(), Late: []uint32{late}}
			return row(want.Must(json.Marshal(todo(2))))
		}
		_, standby := startPair(t, memgateway.WithDatabase(db))
		c := standby.Subscribe(memgateway.Todos, withSnapshot)
		time.Sleep(time.Second)
		db.Insert(todo(3))
		c.ExpectChanges(change("snapshot", 2), "SYNCED", change("insert", 1), change("insert", 3))
	})
}

func TestASnapshotOfAnIdleTableGetsACursorThatHasNotExpired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		db.Insert(todo(1))
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		n.Expire(n.Publish("news", "1", "2"))
		cursor := n.Subscribe(memgateway.Todos, withSnapshot).ExpectChanges(change("snapshot", 1), "SYNCED")[1].Cursor
		db.Insert(todo(2))
		n.Subscribe(memgateway.Todos, withSnapshot+`,"since":"`+cursor+`"`).ExpectChanges(change("insert", 2))
	})
}

func TestAGapIsFollowedByAFreshSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		c := memgateway.Start(t, memgateway.WithDatabase(db)).Subscribe(memgateway.Todos, withSnapshot)
		db.SetDown(true)
		c.ExpectChanges("SYNCED", "DISCONNECTED:upstream")
		db.Insert(todo(1))
		db.LoseSlot()
		db.SetDown(false)
		time.Sleep(retried)
		c.ExpectChanges("CONNECTED", "GAP:slot_lost", change("snapshot", 1), "SYNCED")
	})
}

func TestALargeSnapshotDoesNotWaitForASlowClientAndArrivesWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := t.TempDir()
		t.Setenv("TMPDIR", files)
		var finished atomic.Bool
		db := &spiedDatabase{afterRows: func(context.Context, *table.Seam, func([]byte) error) error {
			finished.Store(true)
			return nil
		}}
		title := strings.Repeat("x", 100_000)
		expected := []string{"CONNECTED"}
		for id := range 30 {
			db.Insert(memgateway.Todo{ID: id, Title: title})
			expected = append(expected, fmt.Sprintf(`snapshot {"id":%d,"owner":0,"title":"%s"}`, id, title))
		}
		c := memgateway.Start(t, memgateway.WithDatabase(db)).Connect(memgateway.Operator)
		c.Stall(true)
		want.NoError(t, c.TrySubscribe(memgateway.Todos, withSnapshot))
		c.Expect()
		want.Equal(t, "the database is done before the client reads", finished.Load(), true)

		c.Stall(false)
		c.ExpectChanges(append(expected, "SYNCED")...)
		want.Equal(t, "the temporary files left", len(want.Must(os.ReadDir(files))), 0)
	})
}

func TestASnapshotThatFailsIsTakenAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failed atomic.Bool
		db := &spiedDatabase{afterRows: func(context.Context, *table.Seam, func([]byte) error) error {
			if !failed.Swap(true) {
				return memgateway.ErrDown
			}
			return nil
		}}
		db.Insert(todo(1))
		c := memgateway.Start(t, memgateway.WithDatabase(db)).Subscribe(memgateway.Todos, withSnapshot)
		time.Sleep(retried)
		c.ExpectChanges("DISCONNECTED:upstream", "CONNECTED", change("snapshot", 1), "SYNCED")
	})
}

func TestAClientThatLeavesEndsTheQueryOfItsSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var ended atomic.Bool
		db := &spiedDatabase{afterRows: func(ctx context.Context, _ *table.Seam, _ func([]byte) error) error {
			<-ctx.Done()
			ended.Store(true)
			return ctx.Err()
		}}
		_, standby := startPair(t, memgateway.WithDatabase(db))
		c := standby.Subscribe(memgateway.Todos, withSnapshot)
		time.Sleep(3 * time.Minute)
		want.Equal(t, "the query has ended while its client waits", ended.Load(), false)
		c.Drop()
		synctest.Wait()
		want.Equal(t, "the query has ended", ended.Load(), true)
	})
}
