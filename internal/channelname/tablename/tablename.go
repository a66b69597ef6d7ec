// Package tablename spells the names of cdc channels.
//
// A name is schema.table, with its letter case kept. A part is put in double quotes,
// as in SQL, only where that is needed: when the part holds a quote, when it ends in *,
// or when it is a schema that holds a dot. Needless quotes are accepted and dropped.
package tablename

import (
	"fmt"
	"strings"
)

// Join returns the canonical name of a table.
func Join(schema, table string) string {
	return quoteSchema(schema) + "." + quote(table, `"`)
}

func quoteSchema(schema string) string { return quote(schema, `".`) }

// quote quotes a part if it holds a special character, or would be read as a pattern.
func quote(part, special string) string {
	if strings.ContainsAny(part, special) || strings.HasSuffix(part, "*") {
		return `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
	}
	return part
}

// Split takes a name apart, and gives * no special meaning. The schema is public unless one is given.
func Split(name string) (schema, table string, err error) {
	first, rest, ok := cutPart(name, true)
	switch {
	case ok && rest == "":
		return "public", first, nil
	case ok && rest[0] == '.':
		table, rest, ok = cutPart(rest[1:], false)
		if ok && rest == "" {
			return first, table, nil
		}
	}
	return "", "", fmt.Errorf(`%.80q is no table name; write todos, public.todos or "odd.schema".todos`, name)
}

// cutPart takes one identifier off the front of s. It reports false if the identifier
// is empty, or if its closing quote is missing.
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
			i++ // A doubled quote does not end the identifier.
		case s[i] == '"':
			return strings.ReplaceAll(s[1:i], `""`, `"`), s[i+1:], i > 1
		}
	}
	return "", "", false
}

// Canonical returns the one spelling of a name, or of a pattern, which is a prefix and
// then a *. A lone * is every table of every schema.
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
	return quoteSchema(schema) + "." + table, nil
}
