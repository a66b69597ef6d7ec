// Package change turns the rows in pgoutput's messages into the JSON of events.
package change

import (
	"encoding/binary"
	"errors"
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

var errMalformed = errors.New("malformed pgoutput row")

// Parse reads an Insert, Update or Delete message of protocol version 1. It
// reuses the row's memory, and the values point into message.
func (r *Row) Parse(message []byte) error {
	if len(message) < 6 {
		return errMalformed
	}
	*r = Row{Op: message[0], Relation: binary.BigEndian.Uint32(message[1:]), Old: r.Old[:0], New: r.New[:0]}
	rest, ok := message[5:], true
	if r.Op != 'I' && (rest[0] == 'K' || rest[0] == 'O') {
		r.HasOld, r.WholeOld = true, rest[0] == 'O'
		r.Old, rest, ok = parseTuple(r.Old, rest[1:])
	}
	switch {
	case r.Op == 'D':
		ok = ok && r.HasOld
	case ok && (r.Op == 'I' || r.Op == 'U') && len(rest) > 0 && rest[0] == 'N':
		r.New, rest, ok = parseTuple(r.New, rest[1:])
	default:
		ok = false
	}
	if !ok || len(rest) > 0 {
		return errMalformed
	}
	return nil
}

func parseTuple(values []Value, data []byte) (_ []Value, rest []byte, ok bool) {
	if len(data) < 2 {
		return values, nil, false
	}
	count, data := binary.BigEndian.Uint16(data), data[2:]
	for range count {
		if len(data) == 0 {
			return values, nil, false
		}
		v := Value{State: State(data[0])}
		data = data[1:]
		switch {
		case v.State == Null || v.State == Unchanged:
		case v.State != Present || len(data) < 4 || uint64(binary.BigEndian.Uint32(data)) > uint64(len(data)-4):
			return values, nil, false
		default:
			end := 4 + int(binary.BigEndian.Uint32(data))
			v.Text, data = data[4:end], data[end:]
		}
		values = append(values, v)
	}
	return values, data, true
}
