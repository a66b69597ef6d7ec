package projection

import (
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A kind is the kind of JSON that a column's values are. The numbers are stored with groups.
type kind uint8

const (
	anyKind kind = iota
	numberKind
	stringKind
	booleanKind
)

var kinds = map[table.Class]kind{table.Number: numberKind, table.Boolean: booleanKind, table.Text: stringKind, table.UUID: stringKind, table.Other: stringKind}

// admits reports whether a column of this kind can have a value. An absent value is "", and is never admitted.
func (k kind) admits(value string) bool {
	switch {
	case value == "":
		return false
	case value == "null":
		return true
	case k == numberKind:
		return filter.IsNumber(value) || value == `"NaN"` || value == `"Infinity"` || value == `"-Infinity"`
	case k == booleanKind:
		return value == "true" || value == "false"
	}
	return value[0] == '"'
}

// columnOf returns the column that a field names, and whether it names the whole
// of it and not a path within. The column has no name if there is none.
func columnOf(info table.Info, field string) (column table.Column, whole bool) {
	head, _, _ := strings.Cut(field, ".")
	for _, c := range info.Columns {
		if c.Name == field {
			return c, true
		}
		if c.Name == head && c.Class == table.Document {
			column = c
		}
	}
	return column, false
}

func unknownColumn(info table.Info, name string, visible []string) error {
	var known []string
	for _, c := range info.Columns {
		if visible == nil || slices.Contains(visible, c.Name) {
			known = append(known, c.Name)
		}
	}
	return pubsub.Errorf(pubsub.InvalidFilter, "%s has no column %.60q; it has %s", info.Name, name, strings.Join(known, ", "))
}

// bind checks a comparison's column, and rewrites its values in the way that a record spells that column's type.
func (p *Planner) bind(ctx context.Context, c pubsub.Channel, info table.Info, comparison *filter.Filter, visible []string) error {
	column, _ := columnOf(info, comparison.Field)
	switch {
	case column.Name == "":
		return unknownColumn(info, comparison.Field, visible)
	case column.Omitted:
		return pubsub.Errorf(pubsub.InvalidFilter, "Postgres does not send the generated column %q of %s; filter on the columns that it is made from", column.Name, info.Name)
	case !column.Identity:
		return pubsub.Errorf(pubsub.ReplicaIdentityRequired,
			"a filter on %q needs its old values, to see rows leave, and it is outside the replica identity of %s; run: %s", column.Name, info.Name, info.FullIdentity)
	}
	var (
		unsure []int // the values that only Postgres can read
		texts  []string
	)
	for i, value := range comparison.Values {
		if read, ok := readAs(column.Class, value); ok {
			comparison.Values[i] = read
		} else if value[0] == '{' || value[0] == '[' {
			return pubsub.Errorf(pubsub.InvalidFilter, "%.40s is no value for %q, which is %s; to match one of several, use $in", value, column.Name, column.Type)
		} else {
			unsure = append(unsure, i)
			texts = append(texts, plainText(value))
		}
	}
	if len(unsure) == 0 {
		return nil
	}
	read, err := p.Tables.Coerce(ctx, c, column, texts)
	for i := range read {
		comparison.Values[unsure[i]] = string(read[i])
	}
	return err
}

var canonicalUUID = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)

// readAs rewrites a value as its column's type, if that needs no database. For nearly every token's claim it needs none.
func readAs(class table.Class, value string) (string, bool) {
	text := plainText(value)
	switch {
	case value == "null" || class == table.Document:
		return value, true
	case value[0] == '{' || value[0] == '[':
		return "", false
	case class == table.Number:
		return text, filter.IsNumber(text) && json.Valid([]byte(text)) && strings.TrimSpace(text) == text
	case class == table.Text:
		return string(jsonx.AppendString(nil, text)), true
	case class == table.Boolean:
		return text, text == "true" || text == "false"
	case class == table.UUID:
		text = strings.ToLower(text)
		return strconv.Quote(text), canonicalUUID.MatchString(text)
	}
	return "", false
}
