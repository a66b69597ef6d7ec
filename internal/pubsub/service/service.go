// Package service is the one way into a gateway. Every transport turns what it
// receives into a call here, and each call checks its caller's rights before it
// does anything else. Transports decide nothing.
package service

import (
	"context"
	"sync"

	"golang.org/x/sync/singleflight"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/presence"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/limits"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Parts are what stands behind the gate.
type Parts struct {
	Authority *auth.Authority
	Node      *cluster.Node
	State     *natsstore.Mirror
	Log       *eventlog.Log
	Hub       *fanout.Hub
	Catalog   *channeldef.Catalog
	Views     *projection.Maker
	Publisher *publish.Publisher
	Sources   *source.Set
	Groups    *group.Service
	Requests  *request.Router
	Presence  *presence.Tracker
	Reporter  *syschannel.Reporter
}

// A Gate is safe for concurrent use.
type Gate struct {
	Limits limits.Limits

	parts       Parts
	revocations *natsstore.Table[revocation]
	probes      singleflight.Group // of sources that are down

	ctx   context.Context // of tasks
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu       sync.Mutex
	serial   uint64
	conns    map[string]*Conn
	bySub    map[string]int // connections, by their tokens' subjects
	draining bool
}

// New returns a gate.
func New(parts Parts, l limits.Limits) *Gate {
	g := &Gate{Limits: l, parts: parts, conns: map[string]*Conn{}, bySub: map[string]int{}}
	g.ctx, g.stop = context.WithCancel(context.Background())
	g.revocations = natsstore.NewTable(parts.State, "revocation", g.revocationAdded)
	return g
}

// Run answers other nodes until ctx ends. Drain must have been called by then.
func (g *Gate) Run(ctx context.Context) {
	conn, node := g.parts.Node.Conn, g.parts.Node.ID
	defer g.tasks.Wait()
	defer g.stop()
	defer connectionsMethod.Serve(conn, node, g.localConnections)()
	defer disconnectMethod.Serve(conn, node, g.localDisconnect)()
	defer channelsMethod.Serve(conn, node, g.localChannels)()
	defer removedMethod.Serve(conn, node, g.localRemoved)()
	defer wantedMethod.Serve(conn, node, g.localWanted)()
	<-ctx.Done()
}

// Ready returns an error unless the gateway should be sent clients.
func (g *Gate) Ready(ctx context.Context) error {
	g.mu.Lock()
	draining := g.draining
	g.mu.Unlock()
	if draining {
		return errStopping
	}
	if err := g.parts.Log.Reachable(); err != nil {
		return err
	}
	return g.parts.Sources.Ready(ctx)
}

// Identify returns the caller that a credential, which may be empty, stands for.
func (g *Gate) Identify(ctx context.Context, credential string, inURL bool) (*auth.Caller, error) {
	caller, err := g.parts.Authority.Identify(ctx, credential, inURL)
	if err == nil && g.revoked(caller) {
		return nil, errRevoked
	}
	return caller, err
}

// Manage refuses all but an API key.
func (g *Gate) Manage(caller *auth.Caller) error {
	switch {
	case caller.Admin:
		return nil
	case caller.Expires.IsZero():
		return pubsub.Errorf(pubsub.Unauthorized, "this needs an API key; send it as Authorization: Bearer")
	}
	return pubsub.Errorf(pubsub.Forbidden, "this needs an API key; a token cannot manage the gateway")
}

// Channel reads a client's channel.
func (g *Gate) Channel(given frame.Channel) (pubsub.Channel, error) {
	tooLong := func(n int) error {
		return pubsub.Errorf(pubsub.InvalidChannel, "a channel may have %d bytes, and this one has %d", g.Limits.ChannelLength, n)
	}
	if len(given.Text) > 4*g.Limits.ChannelLength { // No spelling is so much longer than the canonical one.
		return pubsub.Channel{}, tooLong(len(given.Text))
	}
	c, err := g.parts.Catalog.Parse(given.Text)
	switch {
	case err != nil:
	case len(c.String()) > g.Limits.ChannelLength:
		err = tooLong(len(c.String()))
	case given.Adapter != "" && given.Adapter != c.Adapter():
		err = pubsub.Errorf(pubsub.UnknownAdapter, "there is no %.40q adapter", given.Adapter)
	}
	return c, err
}

// permit reads a channel, and returns the grant under which the caller has a right on it.
func (g *Gate) permit(caller *auth.Caller, given frame.Channel, right auth.Right) (pubsub.Channel, auth.Grant, error) {
	c, err := g.Channel(given)
	if err != nil {
		return c, auth.Grant{}, err
	}
	grant, err := caller.Permit(c, right)
	return c, grant, err
}

// managed reads a channel for a caller that must hold an API key.
func (g *Gate) managed(caller *auth.Caller, channel string) (pubsub.Channel, error) {
	if err := g.Manage(caller); err != nil {
		return pubsub.Channel{}, err
	}
	return g.Channel(frame.Channel{Text: channel})
}

// Sources returns every source's status, and if check is set what `gateway doctor` would find.
func (g *Gate) Sources(ctx context.Context, caller *auth.Caller, check bool) ([]source.Status, error) {
	if err := g.Manage(caller); err != nil {
		return nil, err
	}
	return g.parts.Sources.Statuses(ctx, check), nil
}

// Presence returns who is on a channel.
func (g *Gate) Presence(ctx context.Context, caller *auth.Caller, channel string) ([]presence.Member, error) {
	c, _, err := g.permit(caller, frame.Channel{Text: channel}, auth.Presence)
	if err != nil {
		return nil, err
	}
	return g.parts.Presence.Members(ctx, c)
}
