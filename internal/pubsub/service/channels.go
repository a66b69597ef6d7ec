package service

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Every node serves these, at its id.
const (
	channelsMethod natsstore.Method[Paging, []ChannelInfo] = "channels"
	removedMethod  natsstore.Method[string, struct{}]      = "channel-removed"
	wantedMethod   natsstore.Method[string, bool]          = "channel-wanted"
)

const maxForwards = 64

// ChannelInfo describes a channel that is defined, has subscribers or groups, or was active of late.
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
func (g *Gate) Channels(ctx context.Context, caller *auth.Caller, p Paging) (_ []ChannelInfo, next string, _ error) {
	if err := g.Manage(caller); err != nil {
		return nil, "", err
	}
	if err := g.parts.Log.Reachable(); err != nil {
		return nil, "", err
	}
	all := channelSet{}
	lists, _ := cluster.Gather(ctx, g.parts.Node, channelsMethod, p.oneMore())
	for _, found := range slices.Concat(lists...) {
		all.update(found.Channel, func(c *ChannelInfo) { c.Subscribers, c.Events = c.Subscribers+found.Subscribers, c.Events+found.Events })
	}
	for _, entry := range g.parts.Catalog.All() {
		all.update(entry.Channel.String(), func(c *ChannelInfo) { c.Defined, c.Definition = true, entry.Definition })
	}
	for channel, groups := range g.parts.Groups.Channels() {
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

func (g *Gate) localChannels(ctx context.Context, p Paging) ([]ChannelInfo, error) {
	if err := g.parts.Catalog.Sync(ctx); err != nil {
		return nil, err
	}
	all := channelSet{}
	for channel, n := range g.parts.Hub.Subscribers() {
		all.update(channel, func(c *ChannelInfo) { c.Subscribers = n })
	}
	for channel, n := range g.parts.Log.Activity() {
		// Every connection makes that one active, so it is listed only when somebody listens.
		if _, heard := all[channel]; heard || channel != syschannel.Connections {
			all.update(channel, func(c *ChannelInfo) { c.Events = n })
		}
	}
	infos, _ := all.page(p)
	return infos, nil
}

// Inspect describes one channel.
func (g *Gate) Inspect(ctx context.Context, caller *auth.Caller, channel string) (ChannelInfo, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return ChannelInfo{}, err
	}
	infos, _, err := g.Channels(ctx, caller, Paging{Match: c.String(), Limit: 1}) // It sorts first of all with its prefix.
	if err != nil {
		return ChannelInfo{}, err
	}
	if len(infos) == 0 || infos[0].Channel != c.String() {
		return ChannelInfo{}, pubsub.Errorf(pubsub.NotFound, "%s has no definition, subscriber, group or recent event; it needs none to be used", c)
	}
	return infos[0], nil
}

// Define stores a channel's definition.
func (g *Gate) Define(ctx context.Context, caller *auth.Caller, channel string, d channeldef.Definition) (ChannelInfo, error) {
	c, err := g.managed(caller, channel)
	if err != nil {
		return ChannelInfo{}, err
	}
	if err := g.checkDefinition(ctx, c, &d); err != nil {
		return ChannelInfo{}, err
	}
	if d.Listens() {
		if err := g.listenIfUp(ctx, c); err != nil {
			return ChannelInfo{}, err
		}
	}
	start, err := g.parts.Log.End(ctx)
	if err == nil {
		err = g.parts.Catalog.Put(ctx, c, d, start)
	}
	if err != nil {
		return ChannelInfo{}, err
	}
	return g.Inspect(ctx, caller, channel) // Each node has the definition before it answers.
}

// listenIfUp makes sure that a source which is up is being heard, so that what is published next is not missed.
func (g *Gate) listenIfUp(ctx context.Context, c pubsub.Channel) error {
	if _, err := g.parts.Sources.Listen(ctx, c); pubsub.CodeOf(err) != pubsub.Unavailable {
		return err
	}
	return nil
}

// checkDefinition also respells the definition's forwards.
func (g *Gate) checkDefinition(ctx context.Context, c pubsub.Channel, d *channeldef.Definition) error {
	if err := g.parts.Sources.Check(ctx, c); err != nil {
		return err
	}
	if _, err := g.parts.Views.Transformers.Resolve(d.Transformer); err != nil {
		return err
	}
	published := c.Adapter() == "local" || event.IsBroker(c)
	switch {
	case !published && (jsonx.Given(d.Schema) || !d.Stored() || d.Deadletter):
		return pubsub.Errorf(pubsub.BadRequest, "schema, history and deadletter are for published messages, and %s channels take none", c.Adapter())
	case !d.Stored() && (len(d.Forward) > 0 || g.parts.Groups.Wants(c)):
		return pubsub.Errorf(pubsub.BadRequest, "forwards and groups read the log, so a channel that has one cannot have history: false")
	case len(d.Forward) > maxForwards:
		return pubsub.Errorf(pubsub.TooLarge, "a channel may forward to %d others", maxForwards)
	}
	var targets []string
	for _, text := range d.Forward {
		target, err := g.Channel(frame.Channel{Text: text})
		if err == nil {
			err = cmp.Or(publish.CheckTarget(target), g.parts.Sources.Check(ctx, target))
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
func (g *Gate) Remove(ctx context.Context, caller *auth.Caller, channel string) error {
	info, err := g.Inspect(ctx, caller, channel)
	if err != nil {
		return err
	}
	c, err := g.parts.Catalog.Parse(info.Channel)
	if err != nil {
		return err
	}
	names, err := g.parts.Groups.Names(ctx, c)
	for _, name := range names {
		err = cmp.Or(err, g.parts.Groups.Delete(ctx, c, name))
	}
	if err == nil {
		err = g.parts.Catalog.Delete(ctx, c)
	}
	if err == nil {
		cluster.Gather(ctx, g.parts.Node, removedMethod, c.String())
	}
	return err
}

func (g *Gate) localRemoved(ctx context.Context, channel string) (struct{}, error) {
	g.parts.Log.ForgetActivity(channel)
	for _, c := range g.connections() {
		for _, s := range c.subscriptions() {
			if s.channel.String() == channel {
				c.op.Lock()
				c.end(s, frame.Deleted, nil)
				c.op.Unlock()
			}
		}
	}
	return struct{}{}, g.parts.Catalog.Sync(ctx)
}

// Wanted reports whether a channel has a group, or a subscriber on any node.
func (g *Gate) Wanted(ctx context.Context, c pubsub.Channel) bool {
	if g.parts.Groups.Wants(c) || g.parts.Hub.Wants(c) {
		return true
	}
	answers, _ := cluster.Gather(ctx, g.parts.Node, wantedMethod, c.String())
	return slices.Contains(answers, true)
}

func (g *Gate) localWanted(_ context.Context, channel string) (bool, error) {
	c, err := g.parts.Catalog.Parse(channel)
	return err == nil && g.parts.Hub.Wants(c), err
}

// Pinned returns the channels that are listened to with no client.
func (g *Gate) Pinned() []pubsub.Channel {
	channels := slices.Collect(maps.Keys(g.parts.Groups.Channels()))
	for _, entry := range g.parts.Catalog.All() {
		if entry.Listens() {
			channels = append(channels, entry.Channel)
		}
	}
	return channels
}
