// Package iconname reads and spells the names of icon channels:
//
//	block
//	event?event=Transfer(Address,Address,int)&addr=cx…&from_height=42
//	block?event=A(str,int)&indexed=null&data=7&event=B()
//
// Each event= starts a filter, to which the addr, indexed and data after it
// belong. Values are separated by commas and percent-encoded, and null matches any value.
package iconname

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// The sources.
const (
	Block = "block" // a message for every block, and the contracts' event logs that match a filter
	Event = "event" // only the event logs
)

// A Name is a checked channel name, with its filters sorted and distinct.
type Name struct {
	Source     string
	Filters    []Filter
	FromHeight *int64 // nil starts at the chain's tip
}

// Canonical checks a name and respells it, so that equal channels are spelled alike.
func Canonical(name string) (string, error) {
	n, err := Parse(name)
	if err != nil {
		return "", err
	}
	return n.String(), nil
}

// HasStart reports whether a canonical name gives from_height.
func HasStart(name string) bool {
	n, err := Parse(name)
	return err == nil && n.FromHeight != nil
}

// Parse reads a name in any spelling.
func Parse(name string) (Name, error) {
	source, query, _ := strings.Cut(name, "?")
	var (
		filters []Filter
		height  string
		seen    = map[string]bool{} // the parameters that the current filter has
	)
	for param := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		key, value, _ := strings.Cut(param, "=")
		startsFilter := filters == nil || (key == "event" && seen[key])
		switch {
		case key == "from_height":
			if height != "" || value == "" {
				return Name{}, errors.New("from_height takes one block height, such as 42")
			}
			height = value
			continue
		case startsFilter:
			filters = append(filters, Filter{})
			clear(seen)
		case seen[key]:
			return Name{}, fmt.Errorf("a filter has %s twice; start each filter with its own event=", key)
		}
		seen[key] = true
		if err := filters[len(filters)-1].set(key, value); err != nil {
			return Name{}, err
		}
	}
	return newName(source, filters, height)
}

func newName(source string, filters []Filter, height string) (Name, error) {
	if source != Block && source != Event {
		return Name{}, fmt.Errorf("an icon channel's source is block or event, not %.80q", source)
	}
	if source == Event && len(filters) == 0 {
		return Name{}, errors.New("icon:event needs a filter, such as icon:event?event=Transfer(Address,Address,int)")
	}
	for i := range filters {
		if err := filters[i].normalize(); err != nil {
			return Name{}, err
		}
	}
	slices.SortFunc(filters, func(a, b Filter) int { return strings.Compare(a.String(), b.String()) })
	n := Name{
		Source:  source,
		Filters: slices.CompactFunc(filters, func(a, b Filter) bool { return a.String() == b.String() }),
	}
	if height != "" && height != "latest" {
		h, ok := parseInt(height)
		if !ok || h.Sign() < 0 || !h.IsInt64() || h.Int64() == math.MaxInt64 {
			return Name{}, fmt.Errorf("from_height %.80q must be a block height, such as 42", height)
		}
		n.FromHeight = new(h.Int64())
	}
	return n, nil
}

// String returns the canonical spelling.
func (n Name) String() string {
	var params []string
	for _, f := range n.Filters {
		params = append(params, f.String())
	}
	if n.FromHeight != nil {
		params = append(params, "from_height="+strconv.FormatInt(*n.FromHeight, 10))
	}
	if params == nil {
		return n.Source
	}
	return n.Source + "?" + strings.Join(params, "&")
}
