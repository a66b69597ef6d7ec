package change

import (
	"cmp"
	"slices"
)

// This file decides what a large row leaves out. The record's share of the limit depends on
// nothing but the shape and the new row, so that a snapshot and every event agree on it.

// longestEnvelope is an event with every field, and with no name or value of a table in it.
const longestEnvelope = `{"op":"update",,"key":{},"old_key":{},"record":{},"old":{},"changes":{},"unchanged":[],"omitted":[],"omitted_old":[],` +
	`"lsn":"FFFFFFFF/FFFFFFFF","xid":4294967295,"committed_at":"2006-01-02T15:04:05.000000Z"}`

// frameSize returns the most bytes that an event takes beside its values, once old and changes are empty.
func (s *Shape) frameSize() int {
	size := len(longestEnvelope) + len(s.names)
	for i, c := range s.columns {
		size += s.copies(i) * (len(c.name) + len(":,"))
		size += len(c.name) + len(",") // in omitted_old
	}
	for _, name := range s.unsent {
		size += len(name) + len(",")
	}
	return size
}

// inRealKey reports whether column i is in the key of a table that has one.
func (s *Shape) inRealKey(i int) bool { return s.columns[i].key && !s.wholeKey }

// keyCopies counts record, key and old_key.
const keyCopies = 3

// copies returns how often a record must leave room for column i.
// A table without a key gets no such room, so that its snapshot keeps whatever fits once.
func (s *Shape) copies(i int) int {
	if s.inRealKey(i) {
		return keyCopies
	}
	return 1
}

// recordExcess returns by how many bytes a record of the given values is over its share of the limit.
func (e *Encoder) recordExcess(s *Shape, values side) int {
	excess := s.frame - e.Limit
	for i := range e.cells {
		excess += s.copies(i) * e.cells[i].value(values).len()
	}
	return excess
}

// small reports whether the row is so far within the limit that fitEvent would leave nothing out.
func (e *Encoder) small(s *Shape) bool { return s.frame+keyCopies*e.size <= e.Limit }

// fitEvent fits the record, and leaves out the old values that can never fit. It reports false if the key does not fit.
func (e *Encoder) fitEvent(s *Shape, r *Row) bool {
	e.fitRecord(s)
	for i := range e.cells {
		if c := &e.cells[i]; c.old.len() > e.Limit {
			c.omitOld(r)
		}
	}
	return e.keyFits(s)
}

// fitRecord omits the largest new values until the record fits. It keeps the key, unless that alone is over the limit.
func (e *Encoder) fitRecord(s *Shape) {
	excess := e.recordExcess(s, newValues)
	if excess <= 0 {
		return
	}
	for _, i := range e.largestFirst(s, newValues) {
		c := &e.cells[i]
		if s.inRealKey(i) && c.new.len() <= e.Limit {
			continue
		}
		c.omitted = true
		excess -= s.copies(i) * c.new.len()
		if excess <= 0 {
			return
		}
	}
}

// keyFits reports whether the old and the new key can be sent whole. Part of a key could name another row.
func (e *Encoder) keyFits(s *Shape) bool {
	if s.wholeKey && e.recordExcess(s, oldValues) > 0 {
		return false // A snapshot gave the old row without some columns, so under another key.
	}
	return !slices.ContainsFunc(s.key, func(i int) bool { return e.cells[i].omitted || e.cells[i].old.len() > e.Limit })
}

// omitOld leaves a column out of old and changes, if the event has those.
func (c *cell) omitOld(r *Row) { c.omittedOld = r.WholeOld }

// shrinkOld leaves the largest columns out of old and changes, until about excess bytes
// are saved. It reports false if there was no column left to leave out.
func (e *Encoder) shrinkOld(s *Shape, r *Row, excess int) bool {
	if !r.WholeOld {
		return false
	}
	order := e.largestFirst(s, oldValues)
	for _, i := range order {
		c := &e.cells[i]
		c.omitOld(r)
		// Overrating what is saved leaves out too few columns rather than too many, and the caller then tries again.
		excess -= c.weight(oldValues) + 2*len(s.columns[i].name) + len(`:,:{"old":,"new":},`)
		if excess <= 0 {
			break
		}
	}
	return len(order) > 0
}

// weight returns the bytes of the cell's values in record, or else in old and changes together.
func (c *cell) weight(values side) int {
	if values == oldValues && c.changed {
		return 2*c.old.len() + c.new.len()
	}
	return c.value(values).len()
}

// largestFirst lists the columns that still have a value on the given side, with those of the key last.
func (e *Encoder) largestFirst(s *Shape, values side) []int {
	var order []int
	for i := range e.cells {
		if c := &e.cells[i]; !c.omitted && !c.omittedOld && c.value(values).len() > 0 {
			order = append(order, i)
		}
	}
	rank := func(i int) int {
		if s.inRealKey(i) {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Or(rank(a)-rank(b), e.cells[b].weight(values)-e.cells[a].weight(values))
	})
	return order
}
