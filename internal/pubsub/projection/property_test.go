package projection_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// A condition is a filter, and the same test written in Go.
type condition struct {
	filter  string
	matches func(memgateway.Todo) bool
}

var (
	ids    = rapid.IntRange(1, 5)
	owners = rapid.IntRange(1, 3)
	titles = rapid.SampledFrom([]string{"a", "b", "c"})
)

func drawCondition(t *rapid.T, depth int) condition {
	id, owner, title := ids.Draw(t, "id"), owners.Draw(t, "owner"), titles.Draw(t, "title")
	choices := []condition{
		{fmt.Sprintf(`{"owner":%d}`, owner), func(r memgateway.Todo) bool { return r.Owner == owner }},
		{fmt.Sprintf(`{"owner":{"$in":["%d",1]}}`, owner), func(r memgateway.Todo) bool { return r.Owner == owner || r.Owner == 1 }},
		{fmt.Sprintf(`{"title":{"$ne":%q}}`, title), func(r memgateway.Todo) bool { return r.Title != title }},
		{fmt.Sprintf(`{"id":{"$lte":%d}}`, id), func(r memgateway.Todo) bool { return r.ID <= id }},
		{"{}", func(memgateway.Todo) bool { return true }},
	}
	if depth > 0 {
		a, b := drawCondition(t, depth-1), drawCondition(t, depth-1)
		choices = append(choices,
			condition{`{"$and":[` + a.filter + "," + b.filter + "]}", func(r memgateway.Todo) bool { return a.matches(r) && b.matches(r) }},
			condition{`{"$or":[` + a.filter + "," + b.filter + "]}", func(r memgateway.Todo) bool { return a.matches(r) || b.matches(r) }},
			condition{`{"$not":` + a.filter + "}", func(r memgateway.Todo) bool { return !a.matches(r) }},
		)
	}
	return rapid.SampledFrom(choices).Draw(t, "condition")
}

// A write puts a row in place of the one with an id, deletes that one, or truncates the table.
type write struct {
	Op  string
	ID  int
	Row memgateway.Todo
}

var writes = rapid.Custom(func(t *rapid.T) write {
	w := write{Op: rapid.SampledFrom([]string{"put", "put", "put", "put", "put", "rekey", "delete", "truncate"}).Draw(t, "op"), ID: ids.Draw(t, "id")}
	w.Row = memgateway.Todo{ID: w.ID, Owner: owners.Draw(t, "owner"), Title: titles.Draw(t, "title")}
	if w.Op == "rekey" {
		w.Row.ID = ids.Draw(t, "new id")
	}
	return w
})

// rows are a table, or a client's copy of one, by id.
type rows map[int]memgateway.Todo

// write makes a write in the database and in the rows, unless it would give two rows one id.
func (r rows) write(db *memgateway.Database, w write) {
	_, exists := r[w.ID]
	_, taken := r[w.Row.ID]
	switch {
	case w.Op == "truncate":
		db.Truncate()
		clear(r)
	case exists && w.Op == "delete":
		db.Delete(w.ID)
		delete(r, w.ID)
	case exists && (w.Row.ID == w.ID || !taken):
		db.Update(w.ID, w.Row)
		delete(r, w.ID)
		r[w.Row.ID] = w.Row
	case !taken:
		db.Insert(w.Row)
		r[w.Row.ID] = w.Row
	}
}

// apply changes a client's copy by one event. It fails on an event that does not fit the copy, such as a delete of a row that was never sent.
func (r rows) apply(data []byte) error {
	var change struct {
		Op          string
		Key, Record memgateway.Todo
		OldKey      memgateway.Todo `json:"old_key"`
	}
	if err := json.Unmarshal(data, &change); err != nil {
		return err
	}
	if change.Op == "truncate" {
		clear(r)
		return nil
	}
	id := cmp.Or(change.OldKey.ID, change.Key.ID)
	if _, has := r[id]; has != (change.Op == "update" || change.Op == "delete") {
		return fmt.Errorf("the event %s does not fit the copy %v", data, r)
	}
	delete(r, id)
	if change.Op != "delete" {
		r[change.Key.ID] = change.Record
	}
	return nil
}

// A viewer is a subscriber that takes a snapshot just before one of the writes.
type viewer struct {
	granted, own condition
	hidesTitle   bool
	joinsAt      int

	client *memgateway.Client
	rows   rows
}

func (v *viewer) join(n *memgateway.Node) error {
	v.rows = rows{}
	v.client = n.Connect(n.User("ann", `[{"channel":"cdc:todos","allow":["subscribe"],"filter":`+v.granted.filter+`}]`))
	options := `"snapshot":true,"filter":` + v.own.filter
	if v.hidesTitle {
		options += `,"columns":["owner"]`
	}
	return v.client.TrySubscribe(memgateway.Todos, options)
}

// check applies the frames that have come, and compares the copy with the table.
func (v *viewer) check(all rows) error {
	for _, f := range v.client.Take() {
		switch f.Type {
		case frame.Connected, frame.Synced:
		case frame.Event:
			if err := v.rows.apply(f.Data); err != nil {
				return err
			}
		default:
			return fmt.Errorf("unexpected frame %s", f.Text)
		}
	}
	visible := rows{}
	for id, row := range all {
		if !v.granted.matches(row) || !v.own.matches(row) {
			continue
		}
		if v.hidesTitle {
			row.Title = ""
		}
		visible[id] = row
	}
	if !maps.Equal(v.rows, visible) {
		return fmt.Errorf("the copy is %v, and should be %v", v.rows, visible)
	}
	return nil
}

// play makes the writes on a new gateway, and checks every viewer after each of them.
func play(t *testing.T, story []write, viewers []*viewer) error {
	db, all := &memgateway.Database{}, rows{}
	n := memgateway.Start(t, memgateway.WithDatabase(db))
	for i, w := range story {
		for _, v := range viewers {
			if v.joinsAt == i {
				if err := v.join(n); err != nil {
					return err
				}
			}
		}
		all.write(db, w)
		time.Sleep(20 * time.Millisecond) // The fan-out may rest between two rounds.
		for _, v := range viewers {
			if v.joinsAt > i {
				continue
			}
			if err := v.check(all); err != nil {
				return fmt.Errorf("after write %d, with the grant %s and the filter %s: %w", i, v.granted.filter, v.own.filter, err)
			}
		}
	}
	return nil
}

// The viewers share each event, and so also the frames that are kept with it, and the fan-out's index.
func TestApplyingASubscribersFramesEqualsFilteringTheTable(t *testing.T) {
	rapid.Check(t, func(draws *rapid.T) {
		story := rapid.SliceOfN(writes, 10, 40).Draw(draws, "writes")
		viewers := make([]*viewer, 4)
		for i := range viewers {
			viewers[i] = &viewer{
				granted: drawCondition(draws, 1), own: drawCondition(draws, 2),
				hidesTitle: rapid.Bool().Draw(draws, "hides title"), joinsAt: rapid.IntRange(0, len(story)-1).Draw(draws, "joins at"),
			}
		}
		var err error // It leaves the bubble as a value, so that rapid can shrink the story.
		synctest.Test(t, func(t *testing.T) { err = play(t, story, viewers) })
		want.NoError(draws, err)
	})
}
