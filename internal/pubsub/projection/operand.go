package projection

import (
	"cmp"
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A speller rewrites a comparison's values in the way that a record spells their type.
type speller struct {
	ctx     context.Context
	tables  Tables
	channel pubsub.Channel
	// maxValues bounds the values that the database is asked to read. An array may have more than a filter's limits count.
	maxValues int
}

// spell rewrites values in place. It asks the database at most once for a scalar type, however many values there are.
func (s speller) spell(column table.Column, values []string) error {
	switch {
	case column.Element != nil:
		return s.spellArrays(column, values)
	case column.Fields != nil:
		return s.spellComposites(column, values)
	}
	var (
		unsure []int // the values that only Postgres can read
		texts  []string
	)
	for i, value := range values {
		text := plainText(value)
		if (column.OnlyASCII && !isASCII(text)) || !column.Form.CanLower(text) {
			return invalid("the gateway cannot be sure to lower the letters of %.40s as Postgres does for %q; keep the value in lower case in a column of type text", value, column.Name)
		}
		if read, ok := readAs(column.Class, value); ok {
			values[i] = read
		} else if value[0] == '{' || value[0] == '[' {
			return invalid("%.40s is no value for %q, which is %s; to match one of several, use $in", value, column.Name, column.Type)
		} else {
			unsure = append(unsure, i)
			texts = append(texts, text)
		}
	}
	if len(unsure) == 0 {
		return nil
	}
	if len(unsure) > max(s.maxValues, 1) {
		return invalid("a filter may compare %q with %d values of type %s, and this one has %d", column.Name, s.maxValues, column.Type, len(unsure))
	}
	read, err := s.tables.Coerce(s.ctx, s.channel, column, texts)
	for i := range read {
		values[unsure[i]] = string(read[i])
	}
	return err
}

func (s speller) spellArrays(column table.Column, values []string) error {
	element := *column.Element
	for element.Element != nil { // An array of a domain over arrays looks like an array with more dimensions.
		element = *element.Element
	}
	element.Name = column.Name
	var all []string
	for _, value := range values {
		if value == "null" {
			continue
		}
		if value[0] != '[' {
			return invalid(`%q is an array, and %.40s is no list; to match an element, write {%[1]q:{"$contains":%.40[2]s}}`, column.Name, value)
		}
		mapElements(value, func(e string) string {
			all = append(all, e)
			return e
		})
	}
	if err := s.spell(element, all); err != nil {
		return err
	}
	for i, value := range values {
		if value != "null" {
			values[i] = mapElements(value, func(string) string {
				next := all[0]
				all = all[1:]
				return next
			})
		}
	}
	return nil
}

// mapElements replaces each element of a list that may have several dimensions.
func mapElements(list string, replace func(string) string) string {
	elements, _ := jsonx.Elements(list)
	for i, e := range elements {
		if e[0] == '[' {
			elements[i] = mapElements(e, replace)
		} else {
			elements[i] = replace(e)
		}
	}
	return "[" + strings.Join(elements, ",") + "]"
}

func (s speller) spellComposites(column table.Column, values []string) error {
	objects := make([]jsonx.Object, len(values))
	for i, value := range values {
		objects[i] = jsonx.Members(value)
		lacksField := slices.ContainsFunc(column.Fields, func(f table.Column) bool { return objects[i].Get(f.Name) == "" })
		if value != "null" && (lacksField || len(objects[i]) != len(column.Fields)) {
			return invalid("%.40s is no value for %q, which is %s; give an object with all of its fields, or name one field, as in %q",
				value, column.Name, column.Type, column.Name+"."+column.Fields[0].Name)
		}
	}
	spelled := make([]jsonx.Object, len(values))
	for _, field := range column.Fields {
		ofField := make([]string, len(values))
		for i, object := range objects {
			ofField[i] = cmp.Or(object.Get(field.Name), "null")
		}
		if err := s.spell(field, ofField); err != nil {
			return err
		}
		for i, value := range ofField {
			spelled[i] = append(spelled[i], jsonx.Member{Name: field.Name, Value: value})
		}
	}
	for i, value := range values {
		if value != "null" {
			values[i] = string(spelled[i].Append(nil))
		}
	}
	return nil
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII })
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
