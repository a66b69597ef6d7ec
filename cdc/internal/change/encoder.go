package change

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"time"
)

// The reasons why a change can have no event.
var (
	ErrNoKey    = errors.New("the change does not say which row it concerns; give every partition the same replica identity")
	ErrTooLarge = errors.New("the change is over the message size limit, and its key cannot be left out; raise the limit, or give the table a small primary key")
)

// An Encoder writes events and records. It reuses its memory, so what a method returns is
// valid only until the next call, and only one goroutine may use it.
type Encoder struct {
	Limit int // the most bytes in a result

	trailer []byte // the fields of the current transaction
	values  []byte // each value of the current row, encoded once
	size    int    // of those values together, with any that were too large to keep
	cells   []cell
	out     []byte
}

// A cell is one column of the current row.
type cell struct {
	old, new   span // empty if there is no such value
	changed    bool // both values are known, and they differ
	omitted    bool // the column is left out of the whole event, to keep within the limit
	omittedOld bool // it is left out of old and changes only
}

// value returns one of the cell's two values.
func (c *cell) value(values side) span {
	if values == oldValues {
		return c.old
	}
	return c.new
}

// A span is a range of bytes in Encoder.values. If it is longer than the limit, its bytes were not kept.
type span struct{ from, to int }

func (s span) len() int { return s.to - s.from }

// Begin sets the transaction of the events that follow.
func (e *Encoder) Begin(commitLSN uint64, xid uint32, committed time.Time) {
	t := e.trailer[:0]
	t = append(t, `,"lsn":"`...)
	t = appendHex(t, commitLSN>>32)
	t = append(t, '/')
	t = appendHex(t, commitLSN&(1<<32-1))
	t = append(t, `","xid":`...)
	t = strconv.AppendUint(t, uint64(xid), 10)
	t = append(t, `,"committed_at":"`...)
	t = committed.UTC().AppendFormat(t, "2006-01-02T15:04:05.000000Z")
	t = append(t, `"}`...)
	e.trailer = t
}

func appendHex(dst []byte, n uint64) []byte {
	if n >= 16 {
		dst = appendHex(dst, n/16)
	}
	return append(dst, "0123456789ABCDEF"[n%16])
}

// Truncate returns the event for a truncated table.
func (e *Encoder) Truncate(s *Shape) ([]byte, error) {
	e.out = append(e.out[:0], `{"op":"truncate",`...)
	e.out = append(e.out, s.names...)
	e.out = append(e.out, e.trailer...)
	if len(e.out) > e.Limit {
		return nil, ErrTooLarge
	}
	return e.out, nil
}

// Record returns a row as an object, without its largest columns if it is over the limit. A nil value is null.
func (e *Encoder) Record(s *Shape, row [][]byte) []byte {
	e.reset(s)
	for i, text := range row {
		v := Value{State: Present, Text: text}
		if text == nil {
			v.State = Null
		}
		e.cells[i].new = e.encode(s, i, v)
	}
	e.fitRecord(s)
	e.out = e.appendRow(e.out[:0], s, newValues, allColumns)
	return e.out
}

// Event returns the event for a row. Its record has the columns that [Encoder.Record] would
// keep, and old and changes have what then still fits. Its key is always whole.
func (e *Encoder) Event(s *Shape, r *Row) ([]byte, error) {
	oldFits := !r.HasOld || len(r.Old) == len(s.columns)
	newFits := r.Op == 'D' || len(r.New) == len(s.columns)
	if !oldFits || !newFits {
		return nil, errMalformed
	}
	e.reset(s)
	for i := range e.cells {
		c := &e.cells[i]
		if r.knowsOld(i) {
			c.old = e.encode(s, i, r.Old[i])
		}
		switch {
		case r.Op == 'D':
		case r.New[i].State == Unchanged:
			c.new = c.old
		case c.old.len() > 0 && r.Old[i].State == r.New[i].State && bytes.Equal(r.Old[i].Text, r.New[i].Text):
			c.new = c.old
		default:
			c.new = e.encode(s, i, r.New[i])
			c.changed = c.old.len() > 0
		}
	}
	if !e.identified(s, r) {
		return nil, ErrNoKey
	}
	if !e.small(s) && !e.fitEvent(s, r) {
		return nil, ErrTooLarge
	}
	for {
		e.out = e.appendEvent(e.out[:0], s, r)
		if len(e.out) <= e.Limit {
			return e.out, nil
		}
		if !e.shrinkOld(s, r, len(e.out)-e.Limit) {
			return nil, ErrTooLarge
		}
	}
}

func (e *Encoder) reset(s *Shape) {
	const keep = 4 << 20 // One huge row must not hold its memory for ever.
	if cap(e.values) > keep {
		e.values = nil
	}
	if cap(e.out) > keep {
		e.out = nil
	}
	e.values = e.values[:0]
	e.size = 0
	e.cells = slices.Grow(e.cells[:0], len(s.columns))[:len(s.columns)]
	clear(e.cells)
}

func (e *Encoder) encode(s *Shape, i int, v Value) span {
	from := len(e.values)
	if v.State == Null {
		e.values = append(e.values, "null"...)
	} else {
		e.values = s.columns[i].encoding.Append(e.values, v.Text)
	}
	encoded := span{from, len(e.values)}
	e.size += encoded.len()
	if encoded.len() > e.Limit {
		e.values = e.values[:from] // The value can never fit.
	}
	return encoded
}

// identified reports whether the old key is known. An update comes without an old row only if it kept its key.
func (e *Encoder) identified(s *Shape, r *Row) bool {
	if !r.HasOld {
		return r.Op == 'I' || !s.wholeKey
	}
	return !slices.ContainsFunc(s.key, func(i int) bool { return e.cells[i].old.len() == 0 })
}
