package ratatosk

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"maps"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/api"
	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/forward"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/presence"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/limits"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/transform"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/internal/transport/graphql"
	"github.com/ratatosk-gateway/ratatosk/internal/transport/httpserver"
	"github.com/ratatosk-gateway/ratatosk/internal/transport/metrics"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/ws"
)

//go:embed openapi.yaml
var openAPI []byte

// wire makes and starts every part.
func (g *Gateway) wire(ctx context.Context) error {
	cfg := &g.cfg
	l, err := cfg.Limits.complete()
	if err != nil {
		return err
	}
	transformers, err := makeTransformers(cfg, l)
	if err != nil {
		return err
	}
	authority, err := auth.New(g.service.context(), cfg.Auth, cfg.customAdapters(), cfg.Logger)
	if err != nil {
		return err
	}
	if g.listener, err = httpserver.TCP(ctx, cfg.Listen, cfg.TLS.Cert, cfg.TLS.Key, cfg.Logger); err != nil {
		return err
	}
	g.release = append(g.release, func() { _ = g.listener.Close() }) // The server may have.

	s, err := g.openStore(ctx)
	if err != nil {
		return err
	}
	const besideData = 4 << 10 // an event's channel, and its source's checkpoint
	all, err := makeSources(cfg, min(l.MessageSize, s.log.MaxEvent()-besideData))
	if err != nil {
		return err
	}
	g.release = append(g.release, all.close)
	if s.log.MaxEvent() < l.MessageSize+besideData {
		cfg.Logger.Warn("NATS's max_payload is below the message limit; raise it to 8MB", "largest_message", s.log.MaxEvent()-besideData)
	}

	parts, forwarder := g.makeParts(s, l, transformers, authority)
	for _, c := range all {
		if c.database != nil {
			parts.Sources.AddDatabase(c.namespace, c.database, c.retry())
		} else {
			parts.Sources.AddBroker(c.adapter, c.namespace, c.broker, c.retry(), cmp.Or(c.SubscriberConnections, 1))
		}
	}
	if err := g.makeServer(parts, l); err != nil {
		return err
	}

	g.store.start(s.log.Run, s.state.Run, s.live.Run)
	for _, mirror := range []*natsstore.Mirror{s.state, s.live} { // No token is judged before the revocations are known.
		if err := backoff.Brief.Until(ctx, func() error { return mirror.Sync(ctx) }); err != nil {
			return fmt.Errorf("load the gateway's state: %w", err)
		}
	}
	g.service.start(parts.Node.Run, parts.Hub.Run, parts.Reporter.Run, parts.Requests.Run, parts.Groups.Serve, g.gate.Run)
	g.roles.start(parts.Sources.Run, parts.Groups.Lead, forwarder.Run)
	return nil
}

func makeTransformers(cfg *Config, l limits.Limits) (*transform.Set, error) {
	named := map[string]pubsub.Transformer{}
	maps.Copy(named, cfg.GoTransformers)
	for name, programs := range cfg.Transformers {
		t, err := transform.JQ(programs.Decode, programs.Encode, l.MessageSize)
		if err != nil {
			return nil, fmt.Errorf("transformers.%s: %w", name, err)
		}
		if named[name] != nil {
			return nil, fmt.Errorf("transformers.%s: a Go transformer has that name", name)
		}
		named[name] = t
	}
	return transform.NewSet(named, l)
}

// A store is all that a gateway keeps in JetStream.
type store struct {
	conn     *natsstore.Conn
	log      *eventlog.Log
	state    *natsstore.Mirror // definitions, groups' settings, revocations
	live     *natsstore.Mirror // nodes, leases, and what each node has to offer
	progress *natsstore.Bucket // positions of sources, groups and forwards
}

func (g *Gateway) openStore(ctx context.Context) (s store, err error) {
	cfg := &g.cfg
	options := natsstore.Options{Dir: cfg.Data, Prefix: "ratatosk", Replicas: 1, Log: cfg.Logger}
	if c := cfg.Cluster; len(cfg.NATS) > 0 {
		options = natsstore.Options{
			URLs: strings.Join(cfg.NATS, ","), Prefix: c.Prefix, Replicas: c.Replicas,
			Credentials: c.Credentials, CA: c.CA, Cert: c.Cert, Key: c.Key, Log: cfg.Logger,
		}
	}
	if s.conn, err = natsstore.Open(ctx, options); err != nil {
		return s, err
	}
	g.release = append(g.release, s.conn.Close)
	buckets := map[string]*natsstore.Bucket{}
	for _, name := range []string{"state", "progress", "live"} {
		if buckets[name], err = s.conn.Bucket(ctx, name, name == "live"); err != nil {
			return s, err
		}
	}
	s.state, s.live, s.progress = natsstore.NewMirror(buckets["state"]), natsstore.NewMirror(buckets["live"]), buckets["progress"]
	s.log, err = eventlog.Open(ctx, s.conn, s.progress, eventlog.Retention{Age: cfg.Retention.Age, Size: int64(cfg.Retention.Size)}, cfg.Logger)
	return s, err
}

// makeParts makes the gate and what stands behind it. Where a part needs one that is made after it, it gets a function.
func (g *Gateway) makeParts(s store, l limits.Limits, transformers *transform.Set, authority *auth.Authority) (service.Parts, *forward.Forwarder) {
	logger := g.cfg.Logger
	p := service.Parts{
		Authority: authority, State: s.state, Log: s.log,
		Node:     cluster.New(s.conn, s.live, logger),
		Hub:      fanout.New(s.log, fanout.Options{PingInterval: l.PingInterval, StallTimeout: l.StallTimeout}),
		Catalog:  channeldef.New(s.state, g.cfg.customAdapters(), logger),
		Reporter: syschannel.New(s.log, s.progress, logger),
	}
	p.Requests, p.Presence = request.New(p.Node), presence.New(p.Node)
	p.Views = &projection.Maker{
		Log: s.log.ID, Transformers: transformers, Undecodable: p.Reporter.Undecodable,
		Limits: filter.Limits{Terms: l.FilterTerms, Values: l.FilterValues, Depth: l.JSONDepth, Size: l.MessageSize},
	}
	p.Publisher = &publish.Publisher{Log: s.log, Progress: s.progress, Catalog: p.Catalog, Transformers: transformers, Reporter: p.Reporter, Limits: l}
	p.Sources = source.NewSet(source.Deps{
		Node: p.Node, Log: s.log, Views: p.Views, Logger: logger, Linger: g.cfg.Linger,
		Parse: p.Catalog.Parse, Admit: p.Publisher.Admit, Pinned: func() []pubsub.Channel { return g.gate.Pinned() },
	})
	p.Groups = group.New(group.Deps{
		Node: p.Node, State: s.state, Progress: s.progress, Log: s.log, Hub: p.Hub, Views: p.Views, Reporter: p.Reporter, Logger: logger,
		Parse: p.Catalog.Parse, Transformer: p.Catalog.Transformer,
	})
	g.gate = service.New(p, l)
	p.Publisher.Grouped = p.Groups.Wants
	p.Views.Tables, p.Publisher.ToBroker, p.Publisher.Wanted = p.Sources, p.Sources.Publish, g.gate.Wanted
	return p, &forward.Forwarder{
		Node: p.Node, Log: s.log, Hub: p.Hub, Progress: s.progress, Catalog: p.Catalog,
		Views: p.Views, Publisher: p.Publisher, Reporter: p.Reporter, Logger: logger,
	}
}

func (g *Gateway) makeServer(parts service.Parts, l limits.Limits) error {
	schema, err := graphql.New(g.gate)
	if err != nil {
		return err
	}
	g.sockets = ws.NewServer(g.gate)
	handler, err := api.New(api.Options{
		Gate: g.gate, Sockets: g.sockets, GraphQL: schema, Metrics: metrics.Handler(g.gate, parts), OpenAPI: openAPI,
		Origins: g.cfg.Auth.Origins, Open: g.cfg.Auth.Open(), Insecure: g.cfg.Insecure,
	})
	g.server = httpserver.Server(handler, l, g.cfg.Logger)
	return err
}
