package admin

import (
	"slices"
	"strings"
)

// Paging selects a page of a list.
type Paging struct {
	After string // the last name of the page before
	Limit int
	Match string // a prefix of a channel, or a connection's sub
}

// oneMore is what each node is asked for. The extra item shows whether there is a next page.
func (p Paging) oneMore() Paging {
	p.Limit++
	return p
}

// page sorts items by name and cuts them to a page. If there is a next page, it returns that page's After.
func page[T any](items []T, p Paging, name func(T) string) (_ []T, next string) {
	items = slices.DeleteFunc(items, func(item T) bool { return name(item) <= p.After })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(name(a), name(b)) })
	if len(items) <= p.Limit {
		return append([]T{}, items...), "" // Never nil, which would be null in JSON.
	}
	return items[:p.Limit], name(items[p.Limit-1])
}
