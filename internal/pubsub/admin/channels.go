package admin

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Every node serves these, at its id.
const (
	channelsMethod cluster.Method[Paging, []ChannelInfo] = "channels"
	removedMethod  cluster.Method[string, struct{}]      = "channel-removed"
)

const maxForwards = 64

// ChannelInfo describes a channel that is defined, has subscribers or groups, or was recently active.
type ChannelInfo struct {
	Channel     string `json:"channel"`
	Defined     bool   `json:"defined"`
	Subscribers int    `json:"subscribers"`
	Groups      int    `json:"groups"`
	Events      uint64 `json:"events"` // while it has been active, on the nodes that run now
	channeldef.Definition
}

func channelName(c ChannelInfo) string { return c.Channel }

// Channels lists channels, with their counts over all nodes.
func (a *Admin) Channels(ctx context.Context, caller *auth.Caller, p Paging) (_ []ChannelInfo, next string, _ error) {
	if err := Authorize(caller); err != nil {
		return nil, "", err
	}
	if err := a.Log.Reachable(); err != nil {
		return nil, "", err
	}
	all := channelSet{}
	lists, _ := channelsMethod.CallAll(ctx, a.Node, p.oneMore())
	for _, found := range slices.Concat(lists...) {
		all.update(found.Channel, func(c *ChannelInfo) {
			c.Subscribers += found.Subscribers
			c.Events += found.Events
		})
	}
	for _, entry := range a.Catalog.All() {
		all.update(entry.Channel.String(), func(c *ChannelInfo) {
			c.Defined = true
			c.Definition = entry.Definition
		})
	}
	for channel, groups := range a.Groups.Channels() {
		all.update(channel.String(), func(c *ChannelInfo) { c.Groups = groups })
	}
	infos, next := all.page(p)
	return infos, next, nil
}

type channelSet map[string]ChannelInfo

func (set channelSet) update(channel string, change func(*ChannelInfo)) {
	c := set[channel]
	c.Channel = channel
	change(&c)
	set[channel] = c
}

func (set channelSet) page(p Paging) ([]ChannelInfo, string) {
	maps.DeleteFunc(set, func(channel string, _ ChannelInfo) bool { return !strings.HasPrefix(channel, p.Match) })
	return page(slices.Collect(maps.Values(set)), p, channelName)
}

func (a *Admin) localChannels(ctx context.Context, p Paging) ([]ChannelInfo, error) {
	if err := a.Catalog.Sync(ctx); err != nil {
		return nil, err
	}
	all := channelSet{}
	for channel, n := range a.Fanout.Subscribers() {
		all.update(channel, func(c *ChannelInfo) { c.Subscribers = n })
	}
	for channel, n := range a.Log.Activity() {
		// Every connection makes system:connections active, so it is listed only when somebody listens.
		if _, subscribed := all[channel]; subscribed || channel != syschannel.Connections {
			all.update(channel, func(c *ChannelInfo) { c.Events = n })
		}
	}
	infos, _ := all.page(p)
	return infos, nil
}

// Inspect describes one channel.
func (a *Admin) Inspect(ctx context.Context, caller *auth.Caller, channel string) (ChannelInfo, error) {
	c, err := a.channel(caller, channel)
	if err != nil {
		return ChannelInfo{}, err
	}
	infos, _, err := a.Channels(ctx, caller, Paging{Match: c.String(), Limit: 1}) // Of all channels with this prefix, it sorts first.
	if err != nil {
		return ChannelInfo{}, err
	}
	if len(infos) == 0 || infos[0].Channel != c.String() {
		return ChannelInfo{}, pubsub.Errorf(pubsub.NotFound, "%s has no definition, subscriber, group or recent event; it needs none to be used", c)
	}
	return infos[0], nil
}

// Define stores a channel's definition.
func (a *Admin) Define(ctx context.Context, caller *auth.Caller, channel string, d channeldef.Definition) (ChannelInfo, error) {
	c, err := a.channel(caller, channel)
	if err != nil {
		return ChannelInfo{}, err
	}
	if err := a.checkDefinition(ctx, c, &d); err != nil {
		return ChannelInfo{}, err
	}
	if d.Listens() {
		if err := a.Sources.ListenIfUp(ctx, c); err != nil {
			return ChannelInfo{}, err
		}
	}
	start, err := a.Log.End(ctx)
	if err == nil {
		err = a.Catalog.Put(ctx, c, d, start)
	}
	if err != nil {
		return ChannelInfo{}, err
	}
	return a.Inspect(ctx, caller, channel) // This asks every node, and each loads the definition before it answers.
}

// checkDefinition also rewrites the definition's forwards in their canonical spelling.
func (a *Admin) checkDefinition(ctx context.Context, c pubsub.Channel, d *channeldef.Definition) error {
	if err := a.Sources.Check(ctx, c); err != nil {
		return err
	}
	if _, err := a.Transformers.Resolve(d.Transformer); err != nil {
		return err
	}
	published := event.TraitsOf(c).Kind == channelname.Published || event.IsBroker(c)
	switch {
	case !published && (jsonx.Given(d.Schema) || !d.Stored() || d.Deadletter):
		return pubsub.Errorf(pubsub.BadRequest, "schema, history and deadletter are for published messages, and %s channels take none", c.Adapter())
	case !d.Stored() && (len(d.Forward) > 0 || a.Groups.Wants(c)):
		return pubsub.Errorf(pubsub.BadRequest, "forwards and groups read the log, so a channel that has one cannot have history: false")
	case len(d.Forward) > maxForwards:
		return pubsub.Errorf(pubsub.TooLarge, "a channel may forward to %d others", maxForwards)
	}
	var targets []string
	for _, text := range d.Forward {
		target, err := a.Service.Channel(frame.Channel{Text: text})
		if err == nil {
			err = cmp.Or(publish.CheckTarget(target), a.Sources.Check(ctx, target))
		}
		if err != nil {
			return pubsub.Errorf(pubsub.CodeOf(err), "forward: %v", err)
		}
		if !slices.Contains(targets, target.String()) {
			targets = append(targets, target.String())
		}
	}
	d.Forward = targets
	return nil
}

// Remove deletes a channel's definition and groups, and ends its subscriptions.
func (a *Admin) Remove(ctx context.Context, caller *auth.Caller, channel string) error {
	info, err := a.Inspect(ctx, caller, channel)
	if err != nil {
		return err
	}
	c, err := a.Catalog.Parse(info.Channel)
	if err != nil {
		return err
	}
	names, err := a.Groups.Names(ctx, c)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := a.Groups.Delete(ctx, c, name); err != nil {
			return err
		}
	}
	if err := a.Catalog.Delete(ctx, c); err != nil {
		return err
	}
	removedMethod.CallAll(ctx, a.Node, c.String())
	return nil
}

func (a *Admin) localRemoved(ctx context.Context, channel string) (struct{}, error) {
	a.Log.ForgetActivity(channel)
	a.Service.EndSubscriptions(channel)
	return struct{}{}, a.Catalog.Sync(ctx)
}
