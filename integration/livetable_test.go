package integration

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// A liveTable keeps a table's rows by the rule in docs/tables.md, and by nothing else.
type liveTable struct {
	*h.Socket
	t      *testing.T
	rows   map[string]obj
	synced bool
	cursor string
	gaps   []string // their reasons
}

func openLiveTable(t *testing.T, g *h.Gateway, name string, options obj) *liveTable {
	t.Helper()
	all := obj{"snapshot": true}
	maps.Copy(all, options)
	return &liveTable{Socket: g.Subscribe("cdc:"+name, all), t: t, rows: map[string]obj{}}
}

// resume subscribes again, from the last cursor.
func (l *liveTable) resume(g *h.Gateway, name string) {
	l.Socket = g.Dial("", "")
	l.Send(h.SubscribeFrame("cdc:"+name, obj{"snapshot": true, "since": l.cursor}))
}

func (l *liveTable) applyNext() h.Frame {
	l.t.Helper()
	f := l.Next()
	l.cursor = cmp.Or(f.Cursor, l.cursor)
	switch f.Type {
	case "Y_ERROR":
		l.t.Fatalf("got %s", f.Text)
	case "Y_GAP":
		clear(l.rows)
		l.synced = false
		l.gaps = append(l.gaps, f.Reason)
	case "Y_SYNCED":
		l.synced = true
	case "Y_EVENT":
		l.applyChange(f)
	}
	return f
}

func (l *liveTable) applyChange(f h.Frame) {
	var change struct {
		Op        string
		Record    obj
		Unchanged []string
	}
	want.NoError(l.t, json.Unmarshal(f.Data, &change))
	if change.Op == "truncate" {
		clear(l.rows)
		return
	}
	oldKey := cmp.Or(f.Get("data.old_key"), f.Get("data.key"))
	for _, column := range change.Unchanged {
		change.Record[column] = l.rows[oldKey][column]
	}
	delete(l.rows, oldKey)
	if change.Op != "delete" {
		l.rows[f.Get("data.key")] = change.Record
	}
}

func rowsText(rows []obj) string {
	var lines []string
	for _, row := range rows {
		lines = append(lines, string(want.Must(json.Marshal(row))))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// awaitEqual reads frames until the rows are complete, and equal those of a query.
func (l *liveTable) awaitEqual(pg *testserver.Postgres, query string) {
	l.t.Helper()
	var selected []obj
	want.NoError(l.t, json.Unmarshal([]byte(scalar(l.t, pg, "SELECT coalesce(jsonb_agg(q), '[]') FROM ("+query+") q")), &selected))
	for !l.synced || rowsText(slices.Collect(maps.Values(l.rows))) != rowsText(selected) {
		l.applyNext()
	}
}

// awaitWaiting reads frames until the gateway says that the subscription goes on but is not live, with some words in the cause.
func (l *liveTable) awaitWaiting(words string) {
	l.t.Helper()
	for {
		f := l.applyNext()
		if f.Type == "Y_DISCONNECTED" && f.Reason == "upstream" && strings.Contains(f.Get("cause"), words) {
			return
		}
	}
}
