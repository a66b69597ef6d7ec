package filter

import (
	"strings"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A Doc of at least largeDoc bytes indexes its members, and caches each one that it has parsed.
const largeDoc = 1 << 10

// A Doc is a JSON object that filters are tested against. A large Doc parses each member
// only once, however many filters read it. A Doc is safe for concurrent use.
// A nil Doc stands for JSON that is not an object.
type Doc struct {
	Members jsonx.Object
	large   *index
}

type index struct {
	mu     sync.Mutex // guards the cached fields of the members
	byName map[string]*member
	// derived has what [derive] has computed from large values, by derivation.
	derived sync.Map
}

type member struct {
	text   string
	value  *value // the parsed text; nil until it is first needed
	inside *Doc   // the text as an object; valid once opened is set
	opened bool
}

// NewDoc takes an object's members. For nil it returns nil.
func NewDoc(members jsonx.Object) *Doc {
	if members == nil {
		return nil
	}
	size := 0
	for _, m := range members {
		size += 4 + len(m.Name) + len(m.Value)
	}
	if size < largeDoc {
		return &Doc{Members: members}
	}
	byName := make(map[string]*member, len(members))
	for _, m := range members {
		byName[m.Name] = &member{text: m.Value}
	}
	return &Doc{members, &index{byName: byName}}
}

// Text returns the JSON text at a field, or "" if there is none. For the field a.b, a
// member that is named "a.b" takes precedence over the member b within a.
func (d *Doc) Text(field string) string { return d.find(field).text }

// Key returns a canonical form of the value at a field. Two values have the same key exactly when they are equal.
func (d *Doc) Key(field string) string { return d.find(field).key }

// Has reports whether the object has the top-level member that a field names or starts with.
// Unlike the other methods, it must not be called on a nil Doc.
func (d *Doc) Has(field string) bool {
	head, _, dotted := strings.Cut(field, ".")
	return d.Members.Get(head) != "" || (dotted && d.Members.Get(field) != "")
}

func (d *Doc) find(field string) value {
	for d != nil {
		if v, ok := d.member(field); ok {
			return v
		}
		head, rest, dotted := strings.Cut(field, ".")
		if !dotted {
			break
		}
		d = d.inside(head)
		field = rest
	}
	return absent
}

func (d *Doc) member(name string) (value, bool) {
	if d.large == nil {
		text := d.Members.Get(name)
		return newValue(text), text != ""
	}
	m := d.large.byName[name]
	if m == nil {
		return absent, false
	}
	d.large.mu.Lock()
	defer d.large.mu.Unlock()
	if m.value == nil {
		m.value = new(newValue(m.text))
	}
	return *m.value, true
}

func (d *Doc) inside(name string) *Doc {
	if d.large == nil {
		return NewDoc(jsonx.Members(d.Members.Get(name)))
	}
	m := d.large.byName[name]
	if m == nil {
		return nil
	}
	d.large.mu.Lock()
	defer d.large.mu.Unlock()
	if !m.opened {
		m.inside = NewDoc(jsonx.Members(m.text))
		m.opened = true
	}
	return m.inside
}
