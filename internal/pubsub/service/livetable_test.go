package service_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestALiveTableWaitsWhileItsTableIsGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		c := memgateway.Start(t, memgateway.WithDatabase(db)).Subscribe("cdc:todos", `"snapshot":true`)
		c.Expect("SYNCED")
		db.DropTable()
		time.Sleep(5 * time.Minute)
		want.Equal(t, "the cause", c.Expect("GAP:upstream", "DISCONNECTED:upstream")[1].Cause, "the table public.todos is not published")
		db.CreateTable()
		db.Insert(memgateway.Todo{ID: 1})
		time.Sleep(3 * time.Second)
		c.ExpectChanges("CONNECTED", `snapshot {"id":1,"owner":0,"title":""}`, "SYNCED")
	})
}

func TestOnlyAnEstablishedSubscriptionWaitsForATable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		since := fmt.Sprintf(`"since":%q`, n.Subscribe("cdc:todos", `"snapshot":true`).Expect("SYNCED")[0].Cursor)
		db.DropTable()
		c := n.Connect(memgateway.Operator)
		want.Refusal(t, c.TrySubscribe("cdc:todos", ""), pubsub.NotFound, "not published")
		want.Refusal(t, c.TrySubscribe("cdc:unheard_of", since), pubsub.NotFound, "not published")
		want.NoError(t, c.TrySubscribe("cdc:todos", since))
		time.Sleep(time.Minute)
		c.Expect("DISCONNECTED:upstream")
		db.CreateTable()
		time.Sleep(2 * time.Second)
		c.Expect("CONNECTED", "GAP:upstream")
	})
}

func TestAChangeOfShapeIsNoGapWithoutASnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		clients := []*memgateway.Client{n.Subscribe("cdc:todos", ""), n.Subscribe("cdc:todos", `"group":"workers"`)}
		db.AlterTable()
		db.Insert(memgateway.Todo{ID: 1})
		for _, c := range clients {
			c.ExpectChanges(`insert {"id":1,"owner":0,"title":""}`)
		}
	})
}

func TestARefreshWhileTheDatabaseIsDownWaitsAndLosesNothing(t *testing.T) {
	const row = `{"id":2,"owner":2,"title":""}`
	for options, frames := range map[string][]string{
		`"limit":5`:       {"CONNECTED", "insert " + row},
		`"snapshot":true`: {"CONNECTED", "GAP:expired", "snapshot " + row, "SYNCED"},
	} {
		synctest.Test(t, func(t *testing.T) {
			db := &memgateway.Database{}
			n := memgateway.Start(t, memgateway.WithDatabase(db))
			c := subscribeAs(t, n, n.User("ann", grant("cdc:todos", auth.Subscribe, `"filter":{"owner":1}`)), "cdc:todos", options)
			c.Take()
			db.SetDown(true)
			c.Expect("DISCONNECTED:upstream")
			refresh(t, c, grant("cdc:todos", auth.Subscribe, `"filter":{"owner":2}`))
			c.Expect("DISCONNECTED:upstream")
			db.Insert(memgateway.Todo{ID: 1, Owner: 1})
			db.Insert(memgateway.Todo{ID: 2, Owner: 2})
			db.SetDown(false)
			time.Sleep(20 * time.Second)
			c.ExpectChanges(frames...)
		})
	}
}

func TestARefreshDuringAWaitMakesAResumedLiveTableReload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		db.Insert(memgateway.Todo{ID: 2, Owner: 2})
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		ann := n.User("ann", grant("cdc:todos", auth.Subscribe, `"filter":{"owner":1}`))
		cursor := subscribeAs(t, n, ann, "cdc:todos", `"snapshot":true`).Expect("CONNECTED", "SYNCED")[1].Cursor
		db.SetDown(true)
		c := subscribeAs(t, n, ann, "cdc:todos", fmt.Sprintf(`"snapshot":true,"since":%q`, cursor))
		refresh(t, c, grant("cdc:todos", auth.Subscribe, `"filter":{"owner":2}`))
		db.SetDown(false)
		time.Sleep(20 * time.Second)
		c.ExpectChanges("DISCONNECTED:upstream", "CONNECTED", "GAP:expired", `snapshot {"id":2,"owner":2,"title":""}`, "SYNCED")
	})
}
