package projection

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Tables answers questions about the tables of cdc channels.
type Tables interface {
	Describe(ctx context.Context, c pubsub.Channel) (table.Info, error)
	Coerce(ctx context.Context, c pubsub.Channel, column table.Column, values []string) ([]json.RawMessage, error)
}

// A Request is what a client asks to see, and what its grant lets it see.
type Request struct {
	Transformer          string // resolved
	Filter               json.RawMessage
	Columns, Ops, Ignore []string

	GrantFilter  json.RawMessage
	GrantColumns []string // nil is all
}

// Narrows reports whether the request asks for less than every event whole.
func (r Request) Narrows() bool {
	return jsonx.Given(r.Filter) || r.Columns != nil || r.Ops != nil || r.Ignore != nil || jsonx.Given(r.GrantFilter) || r.GrantColumns != nil
}

var allOps = []string{"insert", "update", "delete", "truncate", "snapshot"}

// Plan checks a request against the channel, and for a table against its columns.
func (m *Maker) Plan(ctx context.Context, c pubsub.Channel, r Request) (Plan, error) {
	own, err := filter.Parse(r.Filter, m.Limits)
	if err != nil {
		return Plan{}, err
	}
	granted, err := filter.Parse(r.GrantFilter, m.Limits)
	if err != nil {
		return Plan{}, pubsub.Errorf(pubsub.InvalidFilter, "the token's grant: %v", err)
	}
	p := Plan{Transformer: r.Transformer, Columns: r.GrantColumns, Restricted: granted != nil || r.GrantColumns != nil}
	if err := checkOps(c, r); err != nil {
		return Plan{}, err
	}
	p.Ops = r.Ops
	both := filter.And(granted, own)
	switch {
	case !event.IsTable(c):
		err = checkSight(r.GrantColumns, own, nil)
	case !c.IsPattern():
		err = m.planTable(ctx, c, r, own, both, &p)
	case both != nil || r.Columns != nil || r.GrantColumns != nil || r.Ignore != nil:
		err = pubsub.Errorf(pubsub.InvalidFilter, "filters and columns, a grant's too, need one table, and %s is a pattern; subscribe to each table", c)
	}
	p.Filter = both.JSON()
	return p, err
}

func checkOps(c pubsub.Channel, r Request) error {
	if !event.IsTable(c) && (r.Ops != nil || r.Columns != nil || r.Ignore != nil) {
		return pubsub.Errorf(pubsub.BadRequest, "ops, columns and ignore are for cdc channels, and %s is none", c)
	}
	if r.Ops != nil && len(r.Ops) == 0 {
		return pubsub.Errorf(pubsub.BadRequest, "ops is empty, so nothing would come; leave it out for all")
	}
	for _, op := range r.Ops {
		if !slices.Contains(allOps, op) {
			return pubsub.Errorf(pubsub.BadRequest, "there is no op %.40q; there are %s", op, strings.Join(allOps, ", "))
		}
	}
	return nil
}

// checkSight refuses a filter or a list that names a column outside visible, unless that is nil.
func checkSight(visible []string, f *filter.Filter, named []string) error {
	if visible == nil {
		return nil
	}
	named = slices.Clone(named)
	for c := range f.Comparisons() {
		if column, _, _ := strings.Cut(c.Field, "."); !slices.Contains(visible, c.Field) {
			named = append(named, column)
		}
	}
	for _, name := range named {
		if !slices.Contains(visible, name) {
			return pubsub.Errorf(pubsub.Forbidden, "the token does not grant the column %.60q; it grants %s", name, strings.Join(visible, ", "))
		}
	}
	return nil
}

func (m *Maker) planTable(ctx context.Context, c pubsub.Channel, r Request, own, both *filter.Filter, p *Plan) error {
	info, err := m.Tables.Describe(ctx, c)
	if err != nil {
		return err
	}
	if r.GrantColumns != nil {
		p.Columns = union(r.GrantColumns, info.Key)
	}
	named := slices.Concat(r.Columns, r.Ignore)
	if err := checkSight(p.Columns, own, named); err != nil {
		return err
	}
	for _, name := range named {
		if _, whole := columnOf(info, name); !whole {
			return unknownColumn(info, name, p.Columns)
		}
	}
	p.Kinds = map[string]kind{}
	for comparison := range both.Comparisons() {
		if err := m.bind(ctx, c, info, comparison, p.Columns); err != nil {
			return err
		}
		if column, whole := columnOf(info, comparison.Field); whole {
			p.Kinds[column.Name] = kinds[column.Class]
		}
	}
	if r.Columns != nil {
		p.Columns = union(r.Columns, info.Key)
	}
	if len(r.Ignore) > 0 {
		p.Ignore, err = planIgnore(info, r.Ignore)
	}
	return err
}

func planIgnore(info table.Info, ignore []string) ([]string, error) {
	var generated []string // They change only with the columns that they come from.
	for _, column := range info.Columns {
		if column.Omitted {
			generated = append(generated, column.Name)
		} else if !column.Identity {
			return nil, pubsub.Errorf(pubsub.ReplicaIdentityRequired, "ignore needs the old rows of %s, to see what an update touched; run: %s", info.Name, info.FullIdentity)
		}
	}
	return union(ignore, generated), nil
}

// union returns a sorted list that is never nil.
func union(a, b []string) []string {
	all := append(append([]string{}, a...), b...)
	slices.Sort(all)
	return slices.Compact(all)
}
