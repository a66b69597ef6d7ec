package change

import (
	"slices"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/pgjson"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A Shape is the layout of one table's rows, with the JSON that all its events share.
type Shape struct {
	names    []byte // "schema":…,"table":…
	columns  []column
	key      []int    // indexes into columns
	wholeKey bool     // the table has no key, so the whole row serves as one
	unsent   [][]byte // Layout.Unsent, as JSON strings
	frame    int      // the most bytes that an event needs beside its record's values; see frameSize
}

type column struct {
	name     []byte // as a JSON string
	encoding *pgjson.Type
	key      bool
}

// A Layout is what [NewShape] needs to know.
type Layout struct {
	Schema, Table string
	Columns       []string // in the order of a row's values
	Types         []*pgjson.Type
	Key           []string // if empty, the whole row is the key
	Unsent        []string // columns that exist, and that rows never have
}

// NewShape prepares to encode rows of the given layout.
func NewShape(l Layout) *Shape {
	s := &Shape{wholeKey: len(l.Key) == 0}
	s.names = jsonx.AppendString([]byte(`"schema":`), l.Schema)
	s.names = jsonx.AppendString(append(s.names, `,"table":`...), l.Table)
	for i, name := range l.Columns {
		c := column{name: jsonx.AppendString(nil, name), encoding: l.Types[i], key: s.wholeKey || slices.Contains(l.Key, name)}
		if c.key {
			s.key = append(s.key, i)
		}
		s.columns = append(s.columns, c)
	}
	for _, name := range l.Unsent {
		s.unsent = append(s.unsent, jsonx.AppendString(nil, name))
	}
	s.frame = s.frameSize()
	return s
}
