package service

import (
	"cmp"
	"context"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/transform"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Groups lists a channel's groups.
func (g *Gate) Groups(ctx context.Context, caller *auth.Caller, channel string) ([]group.Status, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return nil, err
	}
	names, err := g.parts.Groups.Names(ctx, c)
	if err != nil {
		return nil, err
	}
	all := []group.Status{}
	for _, name := range names {
		switch status, err := g.parts.Groups.Status(ctx, c, name); {
		case err == nil:
			all = append(all, status)
		case pubsub.CodeOf(err) != pubsub.NotFound:
			return nil, err
		}
	}
	return all, nil
}

// Group describes one group.
func (g *Gate) Group(ctx context.Context, caller *auth.Caller, channel, name string) (group.Status, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return group.Status{}, err
	}
	return g.parts.Groups.Status(ctx, c, name)
}

// PutGroup makes a group or replaces its settings.
func (g *Gate) PutGroup(ctx context.Context, caller *auth.Caller, channel, name string, settings group.Settings) (group.Status, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return group.Status{}, err
	}
	if err := cmp.Or(g.parts.Sources.Check(ctx, c), g.checkStored(c)); err != nil {
		return group.Status{}, err
	}
	plan, err := g.groupPlan(ctx, c, settings)
	if err == nil {
		err = g.listenIfUp(ctx, c)
	}
	if err == nil {
		err = g.parts.Groups.Put(ctx, c, name, settings, plan)
	}
	if err != nil {
		return group.Status{}, err
	}
	return g.parts.Groups.Status(ctx, c, name)
}

// groupPlan plans a group's filter. On a broker's channel that judges the payload as JSON.
func (g *Gate) groupPlan(ctx context.Context, c pubsub.Channel, settings group.Settings) (projection.Plan, error) {
	o := &frame.Options{Filter: settings.Filter}
	if event.IsBroker(c) && g.parts.Catalog.Transformer(c) == "" {
		o.Transformer = transform.JSON
	}
	plan, err := g.plan(ctx, c, auth.Grant{}, o)
	if !jsonx.Given(settings.Filter) && (err == nil || pubsub.CodeOf(err) == pubsub.Unavailable) {
		return projection.Plan{}, nil
	}
	return plan, err
}

// DeleteGroup removes a group.
func (g *Gate) DeleteGroup(ctx context.Context, caller *auth.Caller, channel, name string) error {
	c, err := g.managed(caller, channel)
	if err != nil {
		return err
	}
	return g.parts.Groups.Delete(ctx, c, name)
}

// Redrive offers a group's dead letters again, and counts them.
func (g *Gate) Redrive(ctx context.Context, caller *auth.Caller, channel, name string) (int, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return 0, err
	}
	return g.parts.Groups.Redrive(ctx, c, name)
}
