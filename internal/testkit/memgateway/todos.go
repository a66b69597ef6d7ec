package memgateway

import (
	"cmp"
	"encoding/json"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// Todos is the channel of a [Database]'s only table.
const Todos = "cdc:public.todos"

// A Todo is a row of that table.
type Todo struct {
	ID    int    `json:"id"`
	Owner int    `json:"owner"`
	Title string `json:"title"`
}

// todosInfo describes the table. It has REPLICA IDENTITY FULL.
var todosInfo = table.Info{
	Name: "public.todos",
	Key:  []string{"id"},
	Columns: []table.Column{
		{Name: "id", Type: "integer", Class: table.Number, Identity: true},
		{Name: "owner", Type: "integer", Class: table.Number, Identity: true},
		{Name: "title", Type: "text", Class: table.Text, Identity: true},
	},
}

// changeData returns the data of a change's event. An insert has no row before it, a delete has none after it, and a truncate has neither.
func changeData(op string, before, after *Todo) []byte {
	type object = map[string]any
	data := object{"op": op, "schema": "public", "table": "todos"}
	if before != nil {
		data["key"] = object{"id": before.ID}
		data["old"] = before
	}
	if after != nil {
		data["key"] = object{"id": after.ID}
		data["record"] = after
	}
	if before != nil && after != nil {
		changes := object{}
		if before.ID != after.ID {
			data["old_key"] = object{"id": before.ID}
			changes["id"] = object{"old": before.ID, "new": after.ID}
		}
		if before.Owner != after.Owner {
			changes["owner"] = object{"old": before.Owner, "new": after.Owner}
		}
		if before.Title != after.Title {
			changes["title"] = object{"old": before.Title, "new": after.Title}
		}
		data["changes"] = changes
	}
	return want.Must(json.Marshal(data))
}

// ShortChange is a short form of a table event's data: its op, and its record or else its key, as in `delete {"id":1}`.
func ShortChange(data []byte) string {
	fields := gjson.GetManyBytes(data, "op", "record", "key")
	return fields[0].Str + " " + cmp.Or(fields[1].Raw, fields[2].Raw)
}

// ExpectChanges is [Client.Expect] for a table. It compares each event's [ShortChange].
func (c *Client) ExpectChanges(short ...string) (frames []Frame) {
	c.t.Helper()
	var got []string
	for _, f := range c.Take() {
		switch f.Type {
		case frame.Ping:
			continue
		case frame.Event:
			got = append(got, ShortChange(f.Data))
		default:
			got = append(got, f.String())
		}
		frames = append(frames, f)
	}
	want.Equal(c.t, "the frames", got, short)
	return frames
}
