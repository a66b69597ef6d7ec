package service

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Every node serves these, at its id.
const (
	connectionsMethod natsstore.Method[Paging, []ConnInfo] = "connections"
	disconnectMethod  natsstore.Method[string, bool]       = "disconnect"
)

// Paging selects a page of a list.
type Paging struct {
	After string // the last name of the page before
	Limit int
	Match string // a prefix of a channel, or a connection's sub
}

// page sorts items by name, cuts them to a page, and returns the After of the next page if there is one.
func page[T any](items []T, p Paging, name func(T) string) (_ []T, next string) {
	items = slices.DeleteFunc(items, func(item T) bool { return name(item) <= p.After })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(name(a), name(b)) })
	if len(items) <= p.Limit {
		return append([]T{}, items...), ""
	}
	return items[:p.Limit], name(items[p.Limit-1])
}

// oneMore is what each node is asked for, so that the whole shows whether there is a next page.
func (p Paging) oneMore() Paging {
	p.Limit++
	return p
}

// ConnInfo describes a connection.
type ConnInfo struct {
	ID            string    `json:"id"`
	Sub           string    `json:"sub,omitempty"`
	Transport     string    `json:"transport"`
	Remote        string    `json:"remote"`
	Node          string    `json:"node"`
	ConnectedAt   time.Time `json:"connected_at"`
	Subscriptions int       `json:"subscriptions"`
	Channels      []string  `json:"channels"` // of its first subscriptions
}

func (g *Gate) connections() []*Conn {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Values(g.conns))
}

// ConnectionCount returns the number of this node's connections.
func (g *Gate) ConnectionCount() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.conns)
}

// Connections lists who is connected, to any node.
func (g *Gate) Connections(ctx context.Context, caller *auth.Caller, p Paging) (_ []ConnInfo, next string, _ error) {
	if err := g.Manage(caller); err != nil {
		return nil, "", err
	}
	lists, _ := cluster.Gather(ctx, g.parts.Node, connectionsMethod, p.oneMore())
	infos, next := page(slices.Concat(lists...), p, func(c ConnInfo) string { return c.ID })
	return infos, next, nil
}

func (c *Conn) sub() string {
	if caller := c.caller.Load(); caller != nil {
		return caller.Subject
	}
	return ""
}

func (g *Gate) localConnections(_ context.Context, p Paging) ([]ConnInfo, error) {
	const channelsSize = 400 // so that a full page fits a NATS message
	conns := slices.DeleteFunc(g.connections(), func(c *Conn) bool { return c.opts.Transport == "" || p.Match != "" && c.sub() != p.Match })
	conns, _ = page(conns, p, func(c *Conn) string { return c.ID })
	infos := make([]ConnInfo, len(conns))
	for i, c := range conns {
		subs, size := c.subscriptions(), 0
		infos[i] = ConnInfo{
			ID: c.ID, Sub: c.sub(), Transport: c.opts.Transport, Remote: c.opts.Remote, Node: g.parts.Node.ID,
			ConnectedAt: c.since.UTC(), Subscriptions: len(subs), Channels: []string{},
		}
		for _, s := range subs {
			if size += len(s.channel.String()) + 3; size <= channelsSize {
				infos[i].Channels = append(infos[i].Channels, s.channel.String())
			}
		}
	}
	return infos, nil
}

// Disconnect ends a connection, on whichever node it is.
func (g *Gate) Disconnect(ctx context.Context, caller *auth.Caller, id string) error {
	if err := g.Manage(caller); err != nil {
		return err
	}
	found, complete := cluster.Gather(ctx, g.parts.Node, disconnectMethod, id)
	switch {
	case slices.Contains(found, true):
		return nil
	case !complete:
		return pubsub.Errorf(pubsub.Unavailable, "a gateway node did not answer; try again")
	}
	return pubsub.Errorf(pubsub.NotFound, "there is no connection %.60q; GET /v1/connections lists them", id)
}

func (g *Gate) localDisconnect(_ context.Context, id string) (bool, error) {
	g.mu.Lock()
	c := g.conns[id]
	g.mu.Unlock()
	if c != nil {
		c.End(CloseRevoked, pubsub.Errorf(pubsub.Forbidden, "an operator ended this connection"))
	}
	return c != nil, nil
}

// Drain refuses new connections and ends the present ones, spread over at most
// the given time so that they do not all come back at once.
func (g *Gate) Drain(over time.Duration) {
	const widest = 20 * time.Millisecond // between two of them
	g.mu.Lock()
	g.draining = true
	g.mu.Unlock()
	conns, began := g.connections(), time.Now()
	for i, c := range conns {
		due := min(widest, over/time.Duration(len(conns))) * time.Duration(i)
		if wait := due - time.Since(began); wait > 0 {
			backoff.Sleep(g.ctx, wait)
		}
		c.End(CloseShutdown, errStopping)
	}
}
