package group_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A database has one table, and streams the changes that a test gives it.
type database struct {
	source.Database // Groups need none of its other methods.
	changes         chan *event.Event
}

func (d *database) Stream(ctx context.Context, log table.Log, live func()) error {
	live()
	for {
		select {
		case e := <-d.changes:
			if err := log.Append(ctx, []*event.Event{e}, []byte("checkpoint")); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (*database) Describe(_ context.Context, name string) (table.Info, error) {
	return table.Info{Name: name, Key: []string{"id"}, Columns: []table.Column{
		{Name: "id", Class: table.Number, Identity: true},
		{Name: "state", Class: table.Text, Identity: true},
	}}, nil
}

func (d *database) commit(txn uint32, change string) {
	d.changes <- &event.Event{Channel: "cdc:public.todos", Data: []byte(change), Format: pubsub.JSON, Txn: txn}
}

func withTable(t *testing.T, test func(*testing.T, *gateway, *database)) {
	synctest.Test(t, func(t *testing.T) {
		db := &database{changes: make(chan *event.Event)}
		g := start(t, func(c *memgateway.Config) { c.Database = db })
		g.channel = "cdc:public.todos"
		test(t, g, db)
	})
}

func TestAGroupsFilterTurnsUpdatesIntoInsertsAndDeletes(t *testing.T) {
	withTable(t, func(t *testing.T, g *gateway, db *database) {
		g.put(`{"filter":{"state":"open"}}`)
		w := g.join()
		states := []string{"draft", "review", "open", "open", "done"}
		for i, state := range states[1:] {
			db.commit(1, fmt.Sprintf(`{"op":"update","key":{"id":1},"old":{"id":1,"state":%q},"record":{"id":1,"state":%q}}`, states[i], state))
		}
		var ops []string
		for _, f := range w.Take() {
			ops = append(ops, gjson.GetBytes(f.Data, "op").Str)
		}
		want.Equal(t, "the ops", ops, []string{"insert", "update", "delete"})
	})
}

const changeWithoutState = `{"op":"insert","key":{"id":1},"record":{"id":1}}`

func TestATransactionThatAGroupsFilterCannotJudgeIsOneGap(t *testing.T) {
	withTable(t, func(_ *testing.T, g *gateway, db *database) {
		g.put(`{"filter":{"state":"open"}}`)
		w := g.join()
		db.commit(1, changeWithoutState)
		db.commit(1, changeWithoutState)
		w.Expect("GAP:upstream")
		db.commit(2, changeWithoutState)
		w.Expect("GAP:upstream")
		g.counts(counts{members: 1, gaps: 2})
	})
}

func TestAChangeThatAMembersFilterCannotJudgeWarnsItOnceAndWaits(t *testing.T) {
	withTable(t, func(_ *testing.T, g *gateway, db *database) {
		picky := g.join(`"filter":{"state":"open"}`)
		db.commit(1, changeWithoutState)
		picky.Expect("GAP:upstream")
		g.join().gets(changeWithoutState, 1)
		picky.Expect()
	})
}
