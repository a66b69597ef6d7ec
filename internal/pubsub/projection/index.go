package projection

import (
	"iter"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// A Field is something in an event by which subscribers can be indexed.
type Field struct {
	maker       *Maker
	path        string
	transformer string
	table       bool
	kind        kind
}

// Equalities yields fields, each with the keys of which it must have one for the view to show anything.
func (v *View) Equalities() iter.Seq2[Field, []string] {
	return func(yield func(Field, []string) bool) {
		if v.rules == nil {
			return
		}
		for c := range v.filter.Equalities() {
			f := Field{maker: v.maker, path: c.Field, table: v.table, kind: v.Kinds[c.Field]}
			if !v.table {
				f.transformer = v.Transformer
			}
			if len(c.Keys()) > 0 && !yield(f, c.Keys()) {
				return
			}
		}
	}
}

// Keys returns the field's keys in an event: one, or for a row that changed, two.
// If it reports false, the event concerns every subscriber.
func (f Field) Keys(e *event.Event) (first, second string, ok bool) {
	m := memoOf(e)
	if !f.table {
		return m.decoded(f.maker, e, f.transformer).object().Key(f.path), "", true
	}
	c := m.change(e)
	if c.before == nil && c.after == nil || !judgeable(c.before, f.path, f.kind) || !judgeable(c.after, f.path, f.kind) {
		return "", "", false
	}
	if c.before != nil {
		first = c.before.Key(f.path)
	}
	if c.after != nil {
		second = c.after.Key(f.path)
	}
	if first == second {
		second = ""
	}
	return first, second, true
}
