package source_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestADatabasesOutageDelaysChangesButGivesNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		c := memgateway.Start(t, memgateway.WithDatabase(db)).Subscribe("cdc:todos", "")
		db.Insert(todo(1))
		c.ExpectChanges(change("insert", 1))
		db.SetDown(true)
		db.Delete(1)
		time.Sleep(time.Minute)
		c.ExpectChanges("DISCONNECTED:upstream")
		db.SetDown(false)
		time.Sleep(retried)
		c.ExpectChanges("CONNECTED", `delete {"id":1}`)
	})
}

func TestALostSlotIsAGapForEveryTable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		one, all := n.Subscribe("cdc:todos", ""), n.Subscribe("cdc:public.*", "")
		db.LoseSlot()
		db.Insert(todo(1))
		one.ExpectChanges("GAP:slot_lost", change("insert", 1))
		all.ExpectChanges("GAP:slot_lost", change("insert", 1))
	})
}

func TestADatabasesCheckpointOutlivesRetentionAndARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		db.Insert(todo(1))
		time.Sleep(2 * time.Second)
		expireAll(n)
		n.StopRoles()
		db.Insert(todo(2))
		n.Restart()
		n.Subscribe("cdc:todos", `"since":"oldest"`).ExpectChanges(change("insert", 2))
	})
}

func TestAChangeWhoseWriteGotNoAnswerIsNotStoredTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		n.Link.SetFaults(memstore.Faults{LoseAcks: true, Stream: "log"})
		db.Insert(todo(1))
		time.Sleep(retried)
		n.Link.SetFaults(memstore.Faults{})
		db.Insert(todo(2))
		time.Sleep(2 * retried)
		n.Subscribe("cdc:todos", `"since":"oldest"`).ExpectChanges(change("insert", 1), change("insert", 2))
	})
}

func TestACheckpointWithNoEventsIsGivenToTheNextStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &spiedDatabase{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		want.NoError(t, db.latestLog().Append(t.Context(), nil, []byte("7")))
		want.Equal(t, "the checkpoint", string(db.latestLog().Checkpoint()), "7")
		n.Restart()
		want.Equal(t, "the checkpoint after a restart", string(db.latestLog().Checkpoint()), "7")
	})
}

func TestADatabaseCanReadBackWhatItStoredBetweenTwoPositions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &spiedDatabase{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		log := db.latestLog()
		var ends []event.Position
		for id := range 4 {
			db.Insert(todo(id))
			n.Publish("news", "0")
			synctest.Wait()
			ends = append(ends, log.End())
		}
		var got []string
		err := log.Scan(t.Context(), memgateway.Todos, ends[0], ends[2], func(e *event.Event) { got = append(got, memgateway.ShortChange(e.Data)) })
		want.NoError(t, err)
		want.Equal(t, "the events", got, []string{change("insert", 1), change("insert", 2)})
	})
}

func TestAStandbyAsksTheReaderAboutTablesAndValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		_, standby := startPair(t, memgateway.WithDatabase(db))
		refused := standby.Connect(memgateway.Operator)
		want.Refusal(t, refused.TrySubscribe("cdc:missing", ""), pubsub.NotFound, "public.missing")
		want.Refusal(t, refused.TrySubscribe("cdc:todos", `"filter":{"id":"two"}`), pubsub.InvalidFilter, "integer")

		c := standby.Subscribe("cdc:todos", `"filter":{"id":" 2 "}`)
		db.Insert(todo(1))
		db.Insert(todo(2))
		c.ExpectChanges(change("insert", 2))
	})
}
