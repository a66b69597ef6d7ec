// Package change turns the rows in pgoutput's messages into the JSON of events.
package change

import (
	"encoding/binary"
	"errors"
	"slices"
)

// A State says what Postgres sent for a column. The values are pgoutput's.
type State byte

// The states.
const (
	Null      State = 'n'
	Unchanged State = 'u' // a large value that an update left alone
	Present   State = 't'
)

// A Value is one column of a row.
type Value struct {
	State State
	Text  []byte
}

// A Row is one insert, update or delete.
type Row struct {
	Op       byte // I, U or D
	Relation uint32
	Old, New []Value // each empty if it was not sent
	HasOld   bool
	// WholeOld says that Old has every column. If not, only its values that are Present mean anything.
	WholeOld bool
}

// knowsOld reports whether Postgres sent the old value of column i.
func (r *Row) knowsOld(i int) bool {
	if !r.HasOld {
		return false
	}
	state := r.Old[i].State
	return state == Present || (state == Null && r.WholeOld)
}

// IsPartialInsert reports whether the row is an insert that lacks values. Postgres makes
// such an insert of an update that moves a row into the publication's row filter.
func (r *Row) IsPartialInsert() bool {
	return r.Op == 'I' && slices.ContainsFunc(r.New, func(v Value) bool { return v.State == Unchanged })
}

var errMalformed = errors.New("malformed pgoutput row")

// Parse reads an Insert, Update or Delete message of protocol version 1. It
// reuses the row's memory, and the values point into message.
func (r *Row) Parse(message []byte) error {
	if len(message) < 6 {
		return errMalformed
	}
	*r = Row{Op: message[0], Relation: binary.BigEndian.Uint32(message[1:]), Old: r.Old[:0], New: r.New[:0]}
	rest := message[5:]
	var ok bool

	// The tag K comes before an old key, O before a whole old row, and N before a new row.
	if r.Op != 'I' && (rest[0] == 'K' || rest[0] == 'O') {
		r.HasOld = true
		r.WholeOld = rest[0] == 'O'
		r.Old, rest, ok = parseTuple(r.Old, rest[1:])
		if !ok {
			return errMalformed
		}
	}
	switch r.Op {
	case 'D':
		ok = r.HasOld
	case 'I', 'U':
		if len(rest) == 0 || rest[0] != 'N' {
			return errMalformed
		}
		r.New, rest, ok = parseTuple(r.New, rest[1:])
	default:
		return errMalformed
	}
	if !ok || len(rest) > 0 {
		return errMalformed
	}
	return nil
}

// parseTuple appends the columns at the front of data to values. The tuple is a count of
// two bytes, and then for each column a State. After Present come a length of four bytes and the text.
func parseTuple(values []Value, data []byte) (_ []Value, rest []byte, ok bool) {
	if len(data) < 2 {
		return values, nil, false
	}
	count := binary.BigEndian.Uint16(data)
	data = data[2:]
	for range count {
		if len(data) == 0 {
			return values, nil, false
		}
		state := State(data[0])
		data = data[1:]
		if state == Null || state == Unchanged {
			values = append(values, Value{State: state})
			continue
		}
		if state != Present || len(data) < 4 {
			return values, nil, false
		}
		length := binary.BigEndian.Uint32(data)
		data = data[4:]
		if uint64(length) > uint64(len(data)) {
			return values, nil, false
		}
		values = append(values, Value{State: Present, Text: data[:length]})
		data = data[length:]
	}
	return values, data, true
}
