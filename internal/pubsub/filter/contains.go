package filter

import (
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A tree is a JSON value, taken apart for $contains. It is an object, a list, or a scalar.
type tree struct {
	members map[string]*tree // of an object
	scalars map[string]bool  // of a list: the keys of its scalar elements
	nested  []*tree          // of a list: its other elements
	key     string           // of a scalar
}

// newTree takes a value apart. Set sqlArray for an array column: its dimensions then do not count, and its elements compare whole.
func newTree(text string, sqlArray bool) *tree {
	if members := jsonx.Members(text); members != nil {
		t := &tree{members: make(map[string]*tree, len(members))}
		for _, m := range members {
			t.members[m.Name] = newTree(m.Value, false)
		}
		return t
	}
	if text == "" || text[0] != '[' {
		return &tree{key: newValue(text).key}
	}
	t := &tree{scalars: map[string]bool{}}
	t.addElements(text, sqlArray)
	return t
}

func (t *tree) addElements(list string, sqlArray bool) {
	elements, _ := jsonx.Elements(list)
	for _, e := range elements {
		switch {
		case sqlArray && e[0] == '[':
			t.addElements(e, true)
		case !sqlArray && (e[0] == '[' || e[0] == '{'):
			t.nested = append(t.nested, newTree(e, false))
		default:
			t.scalars[newValue(e).key] = true
		}
	}
}

// contains is Postgres's @>, for the value that a $contains found in an object.
func (f *Filter) contains(object *Doc, found value) bool {
	sqlArray := f.form.IsArray()
	if sqlArray && f.wanted.scalars[absent.key] {
		return false // In SQL a null equals nothing, not even a null.
	}
	have := derive(object, derivation{field: f.Field, form: f.form, tree: true}, found, func() *tree { return newTree(found.text, sqlArray) })
	// Only at the top may a scalar stand for a list of itself.
	return have.scalars[f.wanted.key] || have.covers(f.wanted)
}

// covers reports whether t is of the same kind as wanted, and has all that wanted has.
func (t *tree) covers(wanted *tree) bool {
	if t == nil || t.key != wanted.key || (t.members == nil) != (wanted.members == nil) {
		return false
	}
	for name, member := range wanted.members {
		if !t.members[name].covers(member) {
			return false
		}
	}
	for key := range wanted.scalars {
		if !t.scalars[key] {
			return false
		}
	}
	for _, element := range wanted.nested {
		if !slices.ContainsFunc(t.nested, func(own *tree) bool { return own.covers(element) }) {
			return false
		}
	}
	return true
}

// countValues counts the values within JSON, at any depth. A scalar, or an empty list or object, counts as one.
func countValues(text string) int {
	count := 0
	elements, _ := jsonx.Elements(text)
	for _, m := range jsonx.Members(text) {
		elements = append(elements, m.Value)
	}
	for _, e := range elements {
		count += countValues(e)
	}
	return max(count, 1)
}
