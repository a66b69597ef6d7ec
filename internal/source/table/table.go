// Package table is the agreement between the cdc source, which reads Postgres,
// and the parts of the gateway that serve its tables.
package table

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// Info describes a published table.
type Info struct {
	Name    string   `json:"name"` // the channel's name, such as public.todos
	Columns []Column `json:"columns"`
	// Key is the primary key or the identity index. It is empty for a table with
	// neither, whose events carry the whole row as their key.
	Key []string `json:"key"`
	// FullIdentity holds the statements that make Postgres send whole old rows.
	FullIdentity string `json:"full_identity"`
}

// A Column is one column of a table.
type Column struct {
	Name     string `json:"name"`
	Type     string `json:"type"` // as format_type spells it
	Class    Class  `json:"class"`
	Identity bool   `json:"identity"` // updates and deletes carry its old value
	Omitted  bool   `json:"omitted"`  // it is never sent, being generated
}

// A Class says how a filter's value is read as a column's type. A domain has its base type's.
type Class string

// The classes.
const (
	Number   Class = "number"   // integers, numeric and floats
	Text     Class = "text"     // text, varchar, name: any string stands for itself
	Boolean  Class = "boolean"  //
	UUID     Class = "uuid"     //
	Document Class = "document" // json, jsonb, arrays, composites: values are taken as they are
	Other    Class = "other"    // only Postgres can spell its values: dates, enums, char(n) and so on
)

// A Query asks for a table's current rows.
type Query struct {
	Table string `json:"table"`
	// Equal lists, by column, values in Postgres's text form. A row that has none
	// of a column's values may be left out. The caller filters again, so a
	// source is free to ignore any of it.
	Equal map[string][]string `json:"equal,omitempty"`
}

// A Seam says where a snapshot meets the log. The snapshot holds every change
// up to Cut but those of the Late transactions, and no change after Cut.
//
// Late is rarely set: it takes a transaction that came before another in the WAL
// and became visible after it. Their changes all lie after From.
type Seam struct {
	Cut  event.Position `json:"cut"`
	From event.Position `json:"from,omitempty"`
	Late []uint32       `json:"late,omitempty"`
}

// MaxBatch is the most bytes, by [event.Event.Size], for one Append of several events.
const MaxBatch = 512 << 10

// A Log is one source's part of the log. Append and Save are called one at a
// time; the others at any time. After an error from either, the source ends its
// attempt, and the next one starts from the Checkpoint of a new Log.
type Log interface {
	// Checkpoint returns what was last stored, or nil if nothing ever was.
	Checkpoint() []byte
	// Append stores the events and the checkpoint, all or nothing, and returns
	// once they are on disk. It takes the events over and sets their positions.
	Append(ctx context.Context, events []*event.Event, checkpoint []byte) error
	// Save stores a checkpoint that covers no new events.
	Save(ctx context.Context, checkpoint []byte) error
	// End returns a position at or after this source's last event, and before its next.
	End() event.Position
	// Scan calls fn with the events and marks of one channel in (after, until], in
	// order. What has expired is passed over.
	Scan(ctx context.Context, channel string, after, until event.Position, fn func(*event.Event)) error
}
