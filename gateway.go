// Package ratatosk is a realtime gateway. It lets a browser subscribe to
// published messages, Postgres table changes and brokers, and promises every
// event once and in order, or a frame that says what may be missing.
//
// This package wires the parts together. A Go program embeds a gateway with
// [New] and [Gateway.Run], and publishes and subscribes through [Gateway.Hub].
package ratatosk

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/transport/inprocess"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/ws"
)

// stopGrace is how long requests and close frames get, beyond the drain, when a gateway stops.
const stopGrace = 3 * time.Second

// A Gateway is one node.
type Gateway struct {
	cfg      Config
	listener net.Listener
	server   *http.Server
	sockets  *ws.Server
	gate     *service.Gate

	// Stages stop in this order, each when the one before it has.
	roles   stage // reading sources, running groups and forwards
	service stage // what clients need
	store   stage // the log and the mirrors
	release []func()
}

// New opens the listener and the log, and starts the sources. The context bounds
// only that; with an external NATS it is how long to wait for the cluster. The
// caller must then call Run, which is what stops the gateway.
func New(ctx context.Context, cfg Config) (*Gateway, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	g := &Gateway{cfg: cfg}
	if err := g.wire(ctx); err != nil {
		g.close()
		return nil, err
	}
	return g, nil
}

// Addr returns the address that the gateway listens on.
func (g *Gateway) Addr() net.Addr { return g.listener.Addr() }

// Hub returns the gateway's channels, for use within this process until Run returns.
func (g *Gateway) Hub() pubsub.Hub { return inprocess.Hub{Gate: g.gate} }

// Run serves until ctx ends. It then stops gracefully: requests finish, clients
// are closed with 1001, and what was accepted is on disk. It may be called once.
func (g *Gateway) Run(ctx context.Context) error {
	defer g.close()
	failed := make(chan error, 1)
	go func() { failed <- g.server.Serve(g.listener) }()
	select {
	case <-ctx.Done():
		g.drain()
		if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	case err := <-failed:
		g.drain()
		return err
	}
}

func (g *Gateway) drain() {
	var (
		wg   sync.WaitGroup
		over time.Duration // A lone gateway's clients have nowhere else to go.
	)
	if len(g.cfg.NATS) > 0 {
		over = g.cfg.Cluster.Drain
		wg.Go(g.roles.stop) // Other nodes take them over at once.
	}
	ctx, cancel := context.WithTimeout(context.Background(), over+stopGrace)
	defer cancel()
	wg.Go(func() {
		if g.server.Shutdown(ctx) != nil {
			_ = g.server.Close() // It fails only to close the listener again.
		}
	})
	g.gate.Drain(over)
	g.sockets.Shutdown(ctx)
	wg.Wait()
}

func (g *Gateway) close() {
	g.roles.stop()
	g.service.stop()
	g.store.stop()
	for _, release := range slices.Backward(g.release) {
		release()
	}
}

// A stage is goroutines that stop together. The zero value has none.
type stage struct {
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
}

func (s *stage) context() context.Context {
	if s.ctx == nil {
		s.ctx, s.cancel = context.WithCancel(context.Background())
	}
	return s.ctx
}

func (s *stage) start(runs ...func(context.Context)) {
	ctx := s.context()
	for _, run := range runs {
		s.wg.Go(func() { run(ctx) })
	}
}

func (s *stage) stop() {
	if s.cancel != nil {
		s.cancel()
	}
	s.wg.Wait()
}
