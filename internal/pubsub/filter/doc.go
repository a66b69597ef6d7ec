package filter

import (
	"strings"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// From this many bytes a Doc remembers what it has found.
const largeDoc = 1 << 10

// A Doc is a JSON object that filters look into. However many do, a large one is
// taken apart only once. It is safe for concurrent use. Nil stands for any other JSON.
type Doc struct {
	Members jsonx.Object
	large   *index
}

type index struct {
	mu     sync.Mutex
	byName map[string]*member
}

type member struct {
	text   string
	value  *value
	inside *Doc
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

// Text returns the JSON at a field, or "". A member whose own name holds the field's dots comes first.
func (d *Doc) Text(field string) string { return d.find(field).text }

// Key returns text that the values at a field share exactly when they are equal.
func (d *Doc) Key(field string) string { return d.find(field).key }

// Has reports whether the member that a field starts with is there.
func (d *Doc) Has(field string) bool {
	head, _, dotted := strings.Cut(field, ".")
	return d.Members.Get(head) != "" || dotted && d.Members.Get(field) != ""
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
		d, field = d.inside(head), rest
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
		m.inside, m.opened = NewDoc(jsonx.Members(m.text)), true
	}
	return m.inside
}
