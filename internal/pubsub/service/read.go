package service

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/transform"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The bounds of a page of history.
const (
	defaultHistory = 100
	maxHistory     = 1000
	maxHistorySize = 8 << 20
)

// request joins what a client asks to see with what its grant lets it see. Every road out starts here.
func (g *Gate) request(c pubsub.Channel, grant auth.Grant, o *frame.Options) (projection.Request, error) {
	own := g.parts.Catalog.Transformer(c)
	transformer, err := g.parts.Views.Transformers.Resolve(cmp.Or(o.Transformer, own))
	if err != nil {
		return projection.Request{}, err
	}
	// A message's grant judges what the transformer gives, so the client cannot be the one to choose that.
	restricted := grant.Filter != nil || grant.Columns != nil
	if restricted && !event.IsTable(c) && transformer != own && (own != "" || transformer != transform.JSON) {
		return projection.Request{}, pubsub.Errorf(pubsub.Forbidden, "the token's grant on %s has a filter or columns, so it cannot choose the transformer %q", c, o.Transformer)
	}
	return projection.Request{
		Transformer: transformer, Filter: o.Filter, Columns: o.Columns, Ops: o.Ops, Ignore: o.Ignore,
		GrantFilter: grant.Filter, GrantColumns: grant.Columns,
	}, nil
}

func (g *Gate) plan(ctx context.Context, c pubsub.Channel, grant auth.Grant, o *frame.Options) (projection.Plan, error) {
	r, err := g.request(c, grant, o)
	if err != nil {
		return projection.Plan{}, err
	}
	return g.parts.Views.Plan(ctx, c, r)
}

// snapshot returns what takes a subscription's snapshots. It plans each afresh, as the table may have changed.
func (g *Gate) snapshot(c pubsub.Channel, grant auth.Grant, o *frame.Options, first projection.Plan) fanout.Snapshot {
	planned := make(chan projection.Plan, 1)
	planned <- first
	return func(ctx context.Context, emit func([]*frame.Frame) error) (_ *projection.View, seam table.Seam, err error) {
		var plan projection.Plan
		select {
		case plan = <-planned:
		default:
			if plan, err = g.plan(ctx, c, grant, o); err != nil {
				return nil, seam, err
			}
		}
		v, err := g.parts.Views.New(c, plan)
		if err != nil {
			return nil, seam, err
		}
		seam, err = g.parts.Sources.Snapshot(ctx, c, plan, func(rows [][]byte) error {
			frames := make([]*frame.Frame, 0, len(rows))
			for _, row := range rows {
				if f := v.Row(row); f != nil {
					frames = append(frames, f)
				}
			}
			return emit(frames)
		})
		return v, seam, err
	}
}

// A History is a page of a channel's past.
type History struct {
	Messages []json.RawMessage `json:"messages"`
	Cursor   string            `json:"cursor"`
	Gap      bool              `json:"gap"`
}

// History returns the events after o.Since, oldest first.
func (g *Gate) History(ctx context.Context, caller *auth.Caller, o *frame.Options) (History, error) {
	log := g.parts.Log
	c, grant, err := g.permit(caller, o.Channel, auth.Subscribe)
	if err != nil {
		return History{}, err
	}
	if err := checkOptions(c, o); err != nil {
		return History{}, err
	}
	since, err := fanout.ParseSince(cmp.Or(o.Since, "oldest"))
	if err != nil {
		return History{}, err
	}
	v, err := g.historyView(ctx, c, grant, o)
	if err != nil {
		return History{}, err
	}
	start, err := log.Start(ctx)
	if err != nil {
		return History{}, err
	}
	end, err := log.End(ctx)
	if err != nil {
		return History{}, err
	}

	after, gap := since.Locate(log.ID, start, end)
	h := History{Messages: []json.RawMessage{}, Gap: gap}
	limit, size, begun := min(cmp.Or(o.Limit, defaultHistory), maxHistory), 0, !since.Oldest
	expired, err := log.Scan(ctx, eventlog.Select(c), after, end, func(e *event.Event) bool {
		if e.Kind != event.Message {
			h.Gap = h.Gap || begun && e.IsGap() // Nothing is missing before the oldest that there is.
			return true
		}
		begun = true
		f, verdict := v.Frame(e)
		if h.Gap = h.Gap || verdict == projection.Unknown; verdict == projection.Show {
			h.Messages, size = append(h.Messages, f.Body), size+len(f.Body)
		}
		if len(h.Messages) < limit && size < maxHistorySize {
			return true
		}
		end = e.Pos
		return false
	})
	h.Cursor, h.Gap = log.ID.At(end), h.Gap || expired && (!since.Oldest || len(h.Messages) > 0)
	return h, err
}

func (g *Gate) historyView(ctx context.Context, c pubsub.Channel, grant auth.Grant, o *frame.Options) (*projection.View, error) {
	if err := g.parts.Sources.Check(ctx, c); err != nil {
		return nil, err
	}
	if event.IsBroker(c) {
		// A client that polls is a listener too, and the time when nobody listened then shows as a gap.
		if err := g.listenIfUp(ctx, c); err != nil {
			return nil, err
		}
	}
	r, err := g.request(c, grant, o)
	if err != nil {
		return nil, err
	}
	plan, err := g.parts.Views.Plan(ctx, c, r)
	if pubsub.CodeOf(err) == pubsub.Unavailable && !r.Narrows() { // The log needs no database.
		plan, err = projection.Plan{Transformer: r.Transformer}, nil
	}
	if err != nil {
		return nil, err
	}
	return g.parts.Views.New(c, plan)
}
