package change

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/pgjson"
)

var (
	names = []string{"id", "a", "b", "c"}
	shape = NewShape(Layout{Schema: "s", Table: "t", Columns: names, Key: names[:1], Types: slices.Repeat([]*pgjson.Type{{}}, len(names))})
)

func encoder(limit int) *Encoder {
	e := &Encoder{Limit: limit}
	e.Begin(0x1_0000_00AB, 7, time.Unix(0, 0))
	return e
}

func appendTuple(message []byte, tag byte, values []Value) []byte {
	message = binary.BigEndian.AppendUint16(append(message, tag), uint16(len(values)))
	for _, v := range values {
		if message = append(message, byte(v.State)); v.State == Present {
			message = append(binary.BigEndian.AppendUint32(message, uint32(len(v.Text))), v.Text...)
		}
	}
	return message
}

func TestTruncate(t *testing.T) {
	const want = `{"op":"truncate","schema":"s","table":"t","lsn":"1/AB","xid":7,"committed_at":"1970-01-01T00:00:00.000000Z"}`
	if got, err := encoder(len(want)).Truncate(shape); string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

// TestUpdates checks that under any limit each column of an update is either shown truly or named as missing.
func TestUpdates(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		draw := func(states ...State) Value {
			v := Value{State: rapid.SampledFrom(states).Draw(t, "state")}
			if v.State == Present {
				v.Text = []byte(strings.Repeat(`"`, rapid.SampledFrom([]int{0, 1, 40, 150, 2000}).Draw(t, "length")))
			}
			return v
		}
		id := Value{Present, []byte(strings.Repeat("k", 60))}
		before, after := []Value{id}, []Value{id}
		for range names[1:] {
			before, after = append(before, draw(Null, Present)), append(after, draw(Null, Present, Unchanged))
		}
		message, full := []byte{'U', 0, 0, 0, 1}, rapid.Bool().Draw(t, "full")
		if full {
			message = appendTuple(message, 'O', before)
		}
		var row Row
		if err := row.Parse(appendTuple(message, 'N', after)); err != nil {
			t.Fatal(err)
		}
		limit := rapid.IntRange(450, 9000).Draw(t, "limit")
		data, err := encoder(limit).Event(shape, &row)
		var got struct {
			Key, Record, Old   map[string]any
			Changes            map[string]struct{ Old, New any }
			Unchanged, Omitted []string
			OmittedOld         []string `json:"omitted_old"`
		}
		if err != nil || len(data) > limit || json.Unmarshal(data, &got) != nil || got.Key["id"] != string(id.Text) {
			t.Fatalf("got %s, %v", data, err)
		}
		if whole, _ := encoder(1<<20).Event(shape, &row); len(whole)+shape.frame <= limit && string(whole) != string(data) {
			t.Fatalf("%s fits, and yet got %s", whole, data)
		}

		plain := func(v Value) any {
			if v.State == Null {
				return nil
			}
			return string(v.Text)
		}
		record, old, changes := map[string]any{}, map[string]any{}, map[string]struct{ Old, New any }{}
		var unchanged []string
		for i, name := range names {
			was, is := plain(before[i]), plain(after[i])
			switch {
			case slices.Contains(got.Omitted, name):
				continue
			case after[i].State == Unchanged && !full:
				unchanged = append(unchanged, name)
				continue
			case after[i].State == Unchanged:
				is = was
			}
			record[name] = is
			if !full || slices.Contains(got.OmittedOld, name) {
				continue
			}
			old[name] = was
			if was != is {
				changes[name] = struct{ Old, New any }{was, is}
			}
		}
		if full {
			sameAsSnapshot(t, limit, before, after, got.Record)
		}
		if !maps.Equal(got.Record, record) || !maps.Equal(got.Old, old) || !maps.Equal(got.Changes, changes) || !slices.Equal(got.Unchanged, unchanged) {
			t.Fatalf("got %s, want %s", data, fmt.Sprint(record, old, changes, unchanged))
		}
	})
}

// sameAsSnapshot checks that an update's record is what a snapshot of the updated row gives.
func sameAsSnapshot(t *rapid.T, limit int, before, after []Value, record map[string]any) {
	texts := make([][]byte, len(after))
	for i, v := range after {
		if v.State == Unchanged {
			v = before[i]
		}
		texts[i] = v.Text
	}
	var want map[string]any
	if err := json.Unmarshal(encoder(limit).Record(shape, texts), &want); err != nil || !maps.Equal(record, want) {
		t.Fatalf("the event has %v, and a snapshot has %v, %v", record, want, err)
	}
}

func FuzzRow(f *testing.F) {
	values := []Value{{Present, []byte("1")}, {State: Null}, {State: Unchanged}, {Present, []byte(strings.Repeat("x", 200))}}
	f.Add(appendTuple([]byte("I\x00\x00\x00\x01"), 'N', values))
	f.Add(appendTuple([]byte("D\x00\x00\x00\x01"), 'K', values))
	f.Add(appendTuple(appendTuple([]byte("U\x00\x00\x00\x01"), 'O', values), 'N', values))
	f.Fuzz(func(t *testing.T, message []byte) {
		const limit = 400
		var row Row
		if row.Parse(message) != nil {
			return
		}
		if data, err := encoder(limit).Event(shape, &row); err == nil && (len(data) > limit || !json.Valid(data) || !utf8.Valid(data)) {
			t.Fatalf("%q became %q", message, data)
		}
	})
}
