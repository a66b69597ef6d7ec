// Package filter parses and evaluates filters: JSON objects such as
// {"owner":42,"total":{"$gte":10}}. Values stay JSON text throughout, so numbers compare exactly.
package filter

import (
	"iter"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A Filter is a test of a JSON object: a comparison, or the $and, $or or $not of other filters.
type Filter struct {
	op    string
	parts []*Filter

	// A comparison has these.
	Field  string   // a member's name, or a path with dots
	Values []string // JSON text; only $in has other than one
	keys   []string // of Values, sorted
	bound  value    // of $gt and its like
}

// And returns the filter that holds when all of these do. Nil ones are passed over, and nil is "always".
func And(filters ...*Filter) *Filter {
	filters = slices.DeleteFunc(slices.Clone(filters), func(f *Filter) bool { return f == nil })
	switch len(filters) {
	case 0:
		return nil
	case 1:
		return filters[0]
	}
	return &Filter{op: "$and", parts: filters}
}

// Match reports whether an object passes. If row is set, "NaN" and "Infinity" order as in Postgres.
func (f *Filter) Match(object *Doc, row bool) bool {
	switch f.op {
	case "$and":
		return !slices.ContainsFunc(f.parts, func(p *Filter) bool { return !p.Match(object, row) })
	case "$or":
		return slices.ContainsFunc(f.parts, func(p *Filter) bool { return p.Match(object, row) })
	case "$not":
		return !f.parts[0].Match(object, row)
	}
	found := object.find(f.Field)
	switch f.op {
	case "$eq", "$in", "$ne":
		_, equal := slices.BinarySearch(f.keys, found.key)
		return equal != (f.op == "$ne")
	}
	sign, ok := order(found, f.bound, row)
	switch f.op {
	case "$gt":
		return ok && sign > 0
	case "$gte":
		return ok && sign >= 0
	case "$lt":
		return ok && sign < 0
	default:
		return ok && sign <= 0
	}
}

// Comparisons yields every comparison. The caller may replace their Values, and must then use only JSON.
func (f *Filter) Comparisons() iter.Seq[*Filter] {
	return func(yield func(*Filter) bool) { f.walk(true, yield) }
}

// Equalities yields the $eq and $in comparisons that every matching object passes.
func (f *Filter) Equalities() iter.Seq[*Filter] {
	return func(yield func(*Filter) bool) {
		f.walk(false, func(c *Filter) bool { return c.op != "$eq" && c.op != "$in" || yield(c) })
	}
}

func (f *Filter) walk(all bool, yield func(*Filter) bool) bool {
	switch {
	case f == nil:
	case !logical(f.op):
		return yield(f)
	case all || f.op == "$and":
		return !slices.ContainsFunc(f.parts, func(p *Filter) bool { return !p.walk(all, yield) })
	}
	return true
}

func logical(op string) bool { return op == "$and" || op == "$or" || op == "$not" }

// Keys returns the key, as [Doc.Key] has it, of each value of a comparison, once each.
func (f *Filter) Keys() []string { return f.keys }

// JSON returns a filter that means the same, or nil for nil.
func (f *Filter) JSON() []byte {
	if f == nil {
		return nil
	}
	return f.appendJSON(nil)
}

func (f *Filter) appendJSON(dst []byte) []byte {
	if f.op == "$not" {
		return append(f.parts[0].appendJSON(append(dst, `{"$not":`...)), '}')
	}
	if f.op == "$and" && len(f.parts) == 0 {
		return append(dst, "{}"...)
	}
	if logical(f.op) {
		dst = append(dst, `{"`+f.op+`":[`...)
		for i, p := range f.parts {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = p.appendJSON(dst)
		}
		return append(dst, "]}"...)
	}
	operand := strings.Join(f.Values, ",")
	if f.op == "$in" {
		operand = "[" + operand + "]"
	}
	return append(jsonx.AppendString(append(dst, '{'), f.Field), `:{"`+f.op+`":`+operand+`}}`...)
}
