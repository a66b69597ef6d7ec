package service

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/presence"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// spec works out what the hub is to send a subscription, and the plan of its view.
func (c *Conn) spec(s *subscription) (spec fanout.Spec, plan projection.Plan, err error) {
	g, o := c.gate, s.options
	spec = fanout.Spec{Channel: s.channel, Tag: s.tag, Limit: o.Limit}
	if s.grant == nil {
		return spec, plan, nil
	}
	if plan, err = g.plan(c.ctx, s.channel, *s.grant, o); err != nil || o.Group != "" {
		return spec, plan, err
	}
	if o.Snapshot {
		spec.Snapshot = g.snapshot(s.channel, *s.grant, o, plan)
	}
	spec.View, err = g.parts.Views.New(s.channel, plan)
	return spec, plan, err
}

// open makes a subscription live, or leaves it as it was.
func (c *Conn) open(s *subscription, since fanout.Since, ref json.RawMessage) (err error) {
	parts := &c.gate.parts
	defer func(keep int) {
		if err != nil {
			c.undo(s, keep)
		}
	}(len(s.undo))

	spec, plan, err := c.spec(s)
	if err != nil {
		return err
	}
	spec.Ref, spec.Since = ref, since
	if since == (fanout.Since{}) && source.HasStart(s.channel) && spec.View != nil {
		spec.Since.Beginning = true
	}
	if spec.Limit > 0 || s.options.Snapshot { // Only these end by themselves.
		spec.Ended = func() { c.endLater(s, frame.Limit) }
	}
	if source.Sourced(s.channel) {
		spec.Live = func(ctx context.Context) (event.Position, error) { return parts.Sources.Listen(ctx, s.channel) }
	}
	starts, err := c.join(s, plan)
	if err != nil {
		return err
	}
	if s.sub, err = c.session.Subscribe(c.ctx, spec); err != nil {
		return err
	}
	if event.IsBroker(s.channel) {
		s.undo = append(s.undo, parts.Sources.Want(s.channel))
	}
	for _, start := range starts {
		start()
	}
	return nil
}

// join takes the subscription's places in a group, among responders and in
// presence. They are taken before Y_CONNECTED, so that it can be relied on, and
// the functions that it returns let their frames follow.
func (c *Conn) join(s *subscription, plan projection.Plan) (starts []func(), err error) {
	g, o := c.gate, s.options
	if o.Group == "" && !o.Respond && o.Presence == nil {
		return nil, nil
	}
	if _, err := g.parts.Sources.Listen(c.ctx, s.channel); err != nil {
		return nil, err
	}
	send := func(f *frame.Frame) { c.session.Send(frame.Item{Frame: f, Tag: s.tag}) }
	if o.Presence != nil {
		m := presence.Member{ID: cmp.Or(c.caller.Load().Subject, c.ID), Meta: o.Presence}
		leave, err := g.parts.Presence.Join(c.ctx, s.channel, m)
		if err != nil {
			return nil, err
		}
		s.undo = append(s.undo, leave)
		starts = append(starts, func() { s.undo = append(s.undo, g.parts.Presence.Watch(s.channel, send)) })
	}
	if o.Respond {
		responder, err := g.parts.Requests.Join(c.ctx, s.channel, func(f frame.Fields) bool { return c.sendRequest(s, f) })
		if err != nil {
			return nil, err
		}
		s.undo, starts = append(s.undo, responder.Leave), append(starts, responder.Start)
		c.mu.Lock()
		s.responder = responder
		c.mu.Unlock()
	}
	if o.Group != "" {
		if err := g.checkStored(s.channel); err != nil {
			return nil, err
		}
		member, err := g.parts.Groups.Join(c.ctx, s.channel, o.Group, group.Joining{
			Prefetch: o.Prefetch, Front: o.Front, Plan: plan, Send: send,
			Dismissed: func() { c.endLater(s, frame.Deleted) },
		})
		if err != nil {
			return nil, err
		}
		s.undo, starts = append(s.undo, member.Leave), append(starts, member.Start)
		c.mu.Lock()
		s.member = member
		c.mu.Unlock()
	}
	return starts, nil
}

func (g *Gate) checkStored(c pubsub.Channel) error {
	if !g.parts.Catalog.For(c).Stored() {
		return pubsub.Errorf(pubsub.BadRequest, "a group reads the log, and %s is defined with history: false", c)
	}
	return nil
}
