package projection

import (
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/tablename"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Query returns what to ask of the database for this projection's snapshot. The database may return more rows than the projection shows.
func (p *Projection) Query(info table.Info) table.Query {
	q := table.Query{Table: info.Name, Version: info.Version, Equal: map[string][]string{}}
	if p.rules == nil {
		return q
	}
	for c := range p.filter.Equalities() {
		column, whole := columnOf(info, c.Field)
		if !whole || column.Class == table.Document || slices.Contains(c.Values, "null") {
			continue
		}
		for _, value := range c.Values {
			q.Equal[c.Field] = append(q.Equal[c.Field], plainText(value))
		}
	}
	return q
}

// plainText returns a JSON string's text, or another value's JSON.
func plainText(value string) string {
	if text, ok := jsonx.String(value); ok {
		return text
	}
	return value
}

// Rows returns a function that turns a row's record into the data of its
// snapshot event, before any transformer, or into nil if the projection hides it.
func (p *Projection) Rows(info table.Info) func(record []byte) []byte {
	schema, name, _ := tablename.Split(info.Name) // It was joined from these.
	head := jsonx.Object{
		{Name: "op", Value: `"snapshot"`},
		{Name: "schema", Value: string(jsonx.AppendString(nil, schema))},
		{Name: "table", Value: string(jsonx.AppendString(nil, name))},
	}
	var (
		columns []string
		wanted  *filter.Filter
	)
	if p.rules != nil {
		columns = p.Columns
		wanted = p.filter
	}
	return func(record []byte) []byte {
		row := jsonx.Members(string(record))
		if wanted != nil {
			if match, _ := p.matches(filter.NewDoc(row)); !match {
				return nil
			}
		}
		var omitted []string
		key := row
		if len(info.Key) > 0 {
			key = project(row, info.Key)
		}
		for _, c := range info.Columns {
			if len(row) < len(info.Columns) && row.Get(c.Name) == "" {
				omitted = append(omitted, c.Name)
			}
		}
		c := change{fields: append(slices.Clip(head),
			jsonx.Member{Name: "key", Value: string(key.Append(nil))},
			jsonx.Member{Name: "record", Value: string(record)},
			jsonx.Member{Name: "omitted", Value: nameList(omitted)})}
		return c.rewrite(Show, columns)
	}
}

// Row returns the frame for data that Rows gave, or nil if the transformer fails on it.
func (p *Projection) Row(data []byte) *frame.Frame {
	data, ok := p.transformChange(&event.Event{Channel: p.channel, Data: data, Format: pubsub.JSON}, data)
	if !ok {
		return nil
	}
	return frame.Fields{Type: frame.Event, Channel: p.channel, Data: data, Format: pubsub.JSON}.Encode()
}
