package service

import (
	"encoding/json"
	"reflect"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A subscription is one that a client has made. Until its source is live it is
// parked: it stands, but is not open. Conn.op guards it.
type subscription struct {
	channel pubsub.Channel
	tag     frame.Tag
	options *frame.Options // without channel, id and since

	grant   *auth.Grant // nil if it is sent no events
	sub     *fanout.Sub // nil while it is parked
	undo    []func()
	dropped bool

	// Conn.mu guards these too.
	member    *group.Member
	responder *request.Responder
}

// noOptions serves most subscriptions, and saves each a copy.
var noOptions = &frame.Options{}

func (c *Conn) subscriptions() []*subscription {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.subs)
}

// Subscribe starts a subscription and sends its first frame, which echoes ref.
func (c *Conn) Subscribe(o frame.Options, ref json.RawMessage) error {
	g := c.gate
	c.op.Lock()
	defer c.op.Unlock()
	caller, err := c.Caller()
	if err != nil {
		return err
	}
	channel, err := g.Channel(o.Channel)
	if err != nil {
		return err
	}
	if err := checkOptions(channel, &o); err != nil {
		return err
	}
	since, err := fanout.ParseSince(o.Since)
	if err != nil {
		return err
	}
	s := &subscription{channel: channel, tag: frame.TagOf(o.ID), options: noOptions}
	if o.Channel, o.ID, o.Since = (frame.Channel{}), nil, ""; !reflect.DeepEqual(&o, noOptions) {
		s.options = &o
	}
	if s.grant, err = s.permit(caller); err != nil {
		return err
	}
	if repeated, err := c.repeat(s, ref); repeated {
		return err
	}
	if err := c.checkRoom(s); err != nil {
		return err
	}
	if err := g.parts.Sources.Check(c.ctx, channel); err != nil && pubsub.CodeOf(err) != pubsub.Unavailable {
		return err
	}

	c.mu.Lock()
	c.subs = append(c.subs, s)
	c.mu.Unlock()
	switch err := c.open(s, since, ref); {
	case err == nil:
	case pubsub.CodeOf(err) == pubsub.Unavailable && c.ctx.Err() == nil:
		c.park(s, since, ref)
	default:
		c.drop(s)
		return err
	}
	return nil
}

// SubscribeAll starts the only subscriptions that a connection will have, and
// stops at the first that is refused. The connection ends when they all have.
func (c *Conn) SubscribeAll(all []frame.Options) error {
	defer c.Hold()()
	for _, o := range all {
		if err := c.Subscribe(o, nil); err != nil {
			return err
		}
	}
	c.op.Lock()
	defer c.op.Unlock()
	c.fixed = true
	c.endIfSpent()
	return nil
}

func (c *Conn) endIfSpent() {
	if c.fixed && len(c.subs) == 0 {
		c.gate.tasks.Go(func() {
			c.session.AwaitEmpty()
			c.End(CloseShutdown, pubsub.ErrClosed)
		})
	}
}

// checkRoom bounds what one connection can make the gateway keep.
func (c *Conn) checkRoom(added *subscription) error {
	limits, size := &c.gate.Limits, added.options.Size()
	if len(c.subs) >= limits.Subscriptions {
		return pubsub.Errorf(pubsub.RateLimited, "a connection may have %d subscriptions; end one, or subscribe to a prefix", limits.Subscriptions)
	}
	if size == 0 {
		return nil
	}
	for _, s := range c.subs {
		size += s.options.Size()
	}
	if size > limits.BatchSize {
		return pubsub.Errorf(pubsub.TooLarge, "the filters and lists of a connection's subscriptions may have %d bytes in all; end one", limits.BatchSize)
	}
	return nil
}

func checkOptions(c pubsub.Channel, o *frame.Options) error {
	if string(o.Presence) == "false" || !jsonx.Given(o.Presence) {
		o.Presence = nil
	}
	problem := ""
	switch {
	case o.Limit < 0:
		problem = "limit must be 1 or more"
	case o.Snapshot && (!event.IsTable(c) || c.IsPattern()):
		problem = "a snapshot is of one table, such as cdc:public.todos"
	case o.Snapshot && o.Since == "oldest":
		problem = `a snapshot starts from the table's present rows, so since cannot be "oldest"; leave one of them out`
	case o.Group == "" && (o.Prefetch != 0 || o.Front):
		problem = "prefetch and front are for a group's members; give group too"
	case o.Group != "" && (o.Since != "" || o.Snapshot || o.Limit != 0):
		problem = "a group keeps its own position, so a member takes no since, snapshot or limit"
	default:
		return nil
	}
	return pubsub.Errorf(pubsub.BadRequest, "%s", problem)
}

// permit checks each right that the subscription needs, and returns the grant
// that its events go out under. One that only responds or is present needs none.
func (s *subscription) permit(caller *auth.Caller) (*auth.Grant, error) {
	o := s.options
	for right, needed := range map[auth.Right]bool{auth.Respond: o.Respond, auth.Presence: o.Presence != nil} {
		if _, err := caller.Permit(s.channel, right); needed && err != nil {
			return nil, err
		}
	}
	right := auth.Subscribe
	if o.Group != "" {
		right = auth.Consume
	}
	switch grant, err := caller.Permit(s.channel, right); {
	case err == nil && grant.Filter == nil && grant.Columns == nil:
		return unrestricted, nil
	case err == nil:
		return &auth.Grant{Filter: grant.Filter, Columns: grant.Columns}, nil
	case o.Group == "" && (o.Respond || o.Presence != nil):
		return nil, nil
	default:
		return nil, err
	}
}

var unrestricted = &auth.Grant{}

// repeat answers a subscribe that names a subscription which stands.
func (c *Conn) repeat(s *subscription, ref json.RawMessage) (bool, error) {
	i := slices.IndexFunc(c.subs, func(old *subscription) bool { return old.tag == s.tag && (s.tag != "" || old.channel == s.channel) })
	if i < 0 {
		return false, nil
	}
	switch old := c.subs[i]; {
	case old.sub != nil && old.sub.Ended(): // It has reached its limit just now.
		c.drop(old)
		return false, nil
	case old.channel != s.channel || !reflect.DeepEqual(old.options, s.options):
		return true, pubsub.Errorf(pubsub.BadRequest, "this connection holds that subscription, to %s, with other options; unsubscribe first, or give this one an id of its own", old.channel)
	case old.sub == nil:
		c.sendDisconnected(old, frame.Upstream, ref)
	default:
		old.sub.Confirm(ref)
	}
	return true, nil
}

func (c *Conn) sendDisconnected(s *subscription, reason string, ref json.RawMessage) {
	c.Send(frame.Fields{Type: frame.Disconnected, Channel: s.channel.String(), Reason: reason, Ref: ref}, s.tag)
}
