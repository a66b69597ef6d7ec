// Package tablename spells the names of cdc channels.
//
// A name is schema.table, letter case kept. A part stands in double quotes,
// as in SQL, only where it must: when it holds a quote or ends in *, or is a
// schema that holds a dot. Quotes that are not needed are accepted and dropped.
package tablename

import (
	"fmt"
	"strings"
)

// Join returns the canonical name of a table.
func Join(schema, table string) string {
	return quote(schema, `".`) + "." + quote(table, `"`)
}

func quote(part, special string) string {
	if strings.ContainsAny(part, special) || strings.HasSuffix(part, "*") {
		return `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
	}
	return part
}

// Split reads a name that is no pattern. The schema is public unless one is given.
func Split(name string) (schema, table string, err error) {
	first, rest, ok := cutPart(name, true)
	switch {
	case ok && rest == "":
		return "public", first, nil
	case ok && rest[0] == '.':
		if table, rest, ok = cutPart(rest[1:], false); ok && rest == "" {
			return first, table, nil
		}
	}
	return "", "", fmt.Errorf(`%.80q is no table name; write todos, public.todos or "odd.schema".todos`, name)
}

// cutPart takes one identifier off the front of s.
func cutPart(s string, stopAtDot bool) (part, rest string, ok bool) {
	if !strings.HasPrefix(s, `"`) {
		if i := strings.IndexByte(s, '.'); i >= 0 && stopAtDot {
			return s[:i], s[i:], i > 0
		}
		return s, "", s != ""
	}
	for i := 1; i < len(s); i++ {
		switch {
		case strings.HasPrefix(s[i:], `""`):
			i++
		case s[i] == '"':
			return strings.ReplaceAll(s[1:i], `""`, `"`), s[i+1:], i > 1
		}
	}
	return "", "", false
}

// Canonical respells a name or a prefix pattern. A lone * is every table of every schema.
func Canonical(name string) (string, error) {
	if name == "*" {
		return name, nil
	}
	schema, table, err := Split(name)
	switch {
	case err != nil:
		return "", err
	case !strings.HasSuffix(name, "*"):
		return Join(schema, table), nil
	}
	return quote(schema, `".`) + "." + table, nil
}
