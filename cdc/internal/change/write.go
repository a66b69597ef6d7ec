package change

import "slices"

// A side says which of a cell's two values appendRow writes.
type side bool

const (
	oldValues side = true
	newValues side = false
)

// A scope says which columns appendRow writes.
type scope bool

const (
	keyColumns scope = true
	allColumns scope = false
)

// appendEvent writes the current cells as an event.
func (e *Encoder) appendEvent(dst []byte, s *Shape, r *Row) []byte {
	switch r.Op {
	case 'I':
		dst = append(dst, `{"op":"insert",`...)
	case 'U':
		dst = append(dst, `{"op":"update",`...)
	default:
		dst = append(dst, `{"op":"delete",`...)
	}
	dst = append(dst, s.names...)
	keySide := newValues
	if r.Op == 'D' {
		keySide = oldValues
	}
	dst = e.appendRow(append(dst, `,"key":`...), s, keySide, keyColumns)
	if r.HasOld && slices.ContainsFunc(s.key, func(i int) bool { return e.cells[i].changed }) {
		dst = e.appendRow(append(dst, `,"old_key":`...), s, oldValues, keyColumns)
	}
	if r.Op != 'D' {
		dst = e.appendRow(append(dst, `,"record":`...), s, newValues, allColumns)
	}
	if r.WholeOld {
		dst = e.appendRow(append(dst, `,"old":`...), s, oldValues, allColumns)
	}
	if r.WholeOld && r.Op == 'U' {
		dst = e.appendChanges(append(dst, `,"changes":`...), s)
	}

	var unchanged, omitted, omittedOld [][]byte
	if r.Op != 'D' || r.WholeOld {
		omitted = slices.Clip(s.unsent)
	}
	for i := range e.cells {
		switch c := &e.cells[i]; {
		case c.omitted:
			omitted = append(omitted, s.columns[i].name)
		case c.omittedOld && r.Op == 'D': // A delete has no record, so the whole event lacks the column.
			omitted = append(omitted, s.columns[i].name)
		case c.omittedOld:
			omittedOld = append(omittedOld, s.columns[i].name)
		case c.new.len() == 0 && r.Op != 'D':
			unchanged = append(unchanged, s.columns[i].name)
		}
	}
	dst = appendNames(dst, `,"unchanged":[`, unchanged)
	dst = appendNames(dst, `,"omitted":[`, omitted)
	dst = appendNames(dst, `,"omitted_old":[`, omittedOld)
	return append(dst, e.trailer...)
}

func (e *Encoder) appendRow(dst []byte, s *Shape, values side, columns scope) []byte {
	dst = append(dst, '{')
	for i := range e.cells {
		c := &e.cells[i]
		v := c.value(values)
		inScope := s.columns[i].key
		if columns == allColumns {
			inScope = values == newValues || !c.omittedOld
		}
		if v.len() == 0 || c.omitted || !inScope {
			continue
		}
		dst = append(append(dst, s.columns[i].name...), ':')
		dst = append(append(dst, e.values[v.from:v.to]...), ',')
	}
	return closeWith(dst, '}')
}

func (e *Encoder) appendChanges(dst []byte, s *Shape) []byte {
	dst = append(dst, '{')
	for i := range e.cells {
		if c := &e.cells[i]; c.changed && !c.omitted && !c.omittedOld {
			dst = append(dst, s.columns[i].name...)
			dst = append(append(dst, `:{"old":`...), e.values[c.old.from:c.old.to]...)
			dst = append(append(dst, `,"new":`...), e.values[c.new.from:c.new.to]...)
			dst = append(dst, "},"...)
		}
	}
	return closeWith(dst, '}')
}

func appendNames(dst []byte, opening string, names [][]byte) []byte {
	if len(names) == 0 {
		return dst
	}
	dst = append(dst, opening...)
	for _, name := range names {
		dst = append(append(dst, name...), ',')
	}
	return closeWith(dst, ']')
}

// closeWith ends an object or an array whose every member was followed by a comma.
func closeWith(dst []byte, bracket byte) []byte {
	if dst[len(dst)-1] == ',' {
		dst = dst[:len(dst)-1]
	}
	return append(dst, bracket)
}
