// Package projection decides what one subscriber sees of an event: whether its filter
// lets the event through, which columns, through which transformer. Every road
// out of the gateway goes through a View. Subscribers who see the same thing
// get the same frame, encoded once.
package projection

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/transform"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Plan is a view in a form that can be sent to another node. See [Maker.Plan].
type Plan struct {
	Transformer string          `json:"transformer,omitempty"`
	Filter      json.RawMessage `json:"filter,omitempty"`
	Columns     []string        `json:"columns"` // nil is all
	Ops         []string        `json:"ops,omitempty"`
	Ignore      []string        `json:"ignore,omitempty"`
	// Kinds has the kind of JSON that each filtered column had when the filter's values were read as its type.
	Kinds map[string]kind `json:"kinds,omitempty"`
	// Restricted is set if a grant's filter or columns are part of it. What they
	// cannot judge, not being an object, is then held back.
	Restricted bool `json:"restricted,omitempty"`
}

// A Maker makes views.
type Maker struct {
	Log          event.LogID
	Transformers *transform.Set
	Tables       Tables
	Limits       filter.Limits
	// Undecodable is told when a transformer fails on an event. It must not block.
	Undecodable func(e *event.Event, transformer string, err error)
}

// A View is a subscriber's sight of a channel or pattern. It is safe for concurrent use.
type View struct {
	maker   *Maker
	channel string
	pattern bool
	*rules  // nil if it shows every event as it is
}

type rules struct {
	Plan
	filter *filter.Filter
	table  bool
	shape  string // equal for views that render an event alike
}

// A Verdict is what a view makes of an event.
type Verdict uint8

// The verdicts.
const (
	Hide Verdict = iota
	Show
	Unknown // the change lacks a column that the filter needs, or has it with another type
	enter   // an update brought the row into view
	leave   // an update took it out
)

// New makes the view that a plan describes.
func (m *Maker) New(c pubsub.Channel, plan Plan) (*View, error) {
	_, pattern := event.Prefix(c)
	v := &View{maker: m, channel: c.String(), pattern: pattern}
	if plan.Transformer == "" && plan.Filter == nil && plan.Columns == nil && plan.Ops == nil && plan.Ignore == nil {
		return v, nil
	}
	f, err := filter.Parse(plan.Filter, filter.Trusted)
	plan.Filter = nil
	v.rules = &rules{Plan: plan, filter: f, table: event.IsTable(c), shape: plan.Transformer}
	if plan.Columns != nil {
		v.shape += "\x00" + strings.Join(plan.Columns, "\x00")
	}
	return v, err
}

// Frame returns the event's shared Y_EVENT frame if the verdict is Show.
func (v *View) Frame(e *event.Event) (*frame.Frame, Verdict) {
	m := memoOf(e)
	verdict, key := Show, variant{}
	if v.rules != nil {
		if verdict = v.judge(e, m); verdict == Hide || verdict == Unknown {
			return nil, verdict
		}
		key.shape = v.shape
	}
	if v.pattern {
		key.channel = v.channel
	}
	if verdict != Show {
		key.verdict = verdict
	}
	f := m.frame(key)
	if f == nil {
		fields, ok := v.render(e, m, verdict)
		if !ok {
			return nil, Hide
		}
		f = m.keep(key, fields.Encode())
	}
	return f, Show
}

// Fields is like Frame, for a caller that has fields of its own to add.
func (v *View) Fields(e *event.Event) (frame.Fields, Verdict) {
	m, verdict := memoOf(e), Show
	if v.rules != nil {
		if verdict = v.judge(e, m); verdict == Hide || verdict == Unknown {
			return frame.Fields{}, verdict
		}
	}
	fields, ok := v.render(e, m, verdict)
	if !ok {
		return frame.Fields{}, Hide
	}
	return fields, Show
}

// Judge gives the verdict alone.
func (v *View) Judge(e *event.Event) Verdict {
	if v.rules == nil {
		return Show
	}
	verdict := v.judge(e, memoOf(e))
	if verdict == enter || verdict == leave {
		return Show
	}
	return verdict
}

func (v *View) judge(e *event.Event, m *memo) Verdict {
	if v.table {
		return v.judgeChange(m.change(e))
	}
	d := m.decoded(v.maker, e, v.Transformer)
	if d.failed || v.Restricted && d.object() == nil || v.filter != nil && !v.filter.Match(d.object(), false) {
		return Hide
	}
	return Show
}

func (v *View) render(e *event.Event, m *memo, verdict Verdict) (frame.Fields, bool) {
	f := frame.Fields{Type: frame.Event, Channel: v.channel, Topic: e.Topic, Data: e.Data, Format: e.Format, Meta: e.Meta}
	if v.pattern {
		f.Topic = e.Channel
	}
	if e.Pos != 0 {
		f.Cursor = v.maker.Log.At(e.Pos)
	}
	switch {
	case v.rules == nil:
	case v.table:
		if verdict != Show || v.Columns != nil {
			f.Data = m.change(e).rewrite(verdict, v.Columns)
		}
		if v.Transformer != "" {
			var err error
			if f.Data, err = v.maker.Transformers.Decode(v.Transformer, f.Data); err != nil {
				v.maker.Undecodable(e, v.Transformer, err)
				return f, false
			}
		}
	default:
		d := m.decoded(v.maker, e, v.Transformer)
		f.Data, f.Format = d.data, d.format
		if v.Columns != nil && d.object() != nil {
			f.Data = project(d.object().Members, v.Columns).Append(nil)
		}
	}
	return f, true
}

// Restrict returns what a grant's filter and columns let through of data that is no event's.
func (m *Maker) Restrict(data []byte, format pubsub.Format, grantFilter json.RawMessage, columns []string) ([]byte, bool) {
	v, err := m.New(pubsub.Channel{}, Plan{Filter: grantFilter, Columns: columns, Restricted: true})
	if err != nil {
		return nil, false
	}
	f, verdict := v.Fields(&event.Event{Data: data, Format: format})
	return f.Data, verdict == Show
}

func project(object jsonx.Object, columns []string) jsonx.Object {
	if columns == nil {
		return object
	}
	return slices.DeleteFunc(slices.Clone(object), func(m jsonx.Member) bool { return !slices.Contains(columns, m.Name) })
}
