// Package ws is the WebSocket transport. It translates frames into calls of the
// gateway's one authorised path, and decides nothing. Package ratatosk wires it;
// other programs have no use for it.
package ws

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
)

// A Server owns the connections that net/http has handed over.
type Server struct {
	gate *service.Gate
	gone coalesce.Signal

	mu      sync.Mutex
	wires   map[*wire]struct{}
	running int // goroutines
	stopped bool
}

// NewServer returns a server.
func NewServer(g *service.Gate) *Server { return &Server{gate: g, wires: map[*wire]struct{}{}} }

// A Handshake is what the HTTP request of a connection said.
type Handshake struct {
	// Caller is nil if the request had no credential and one is needed, or if Refusal is set.
	Caller *auth.Caller
	// Refusal is why the request's credential is no good. A browser cannot see an
	// HTTP status, so the connection is accepted and then closed with a code.
	Refusal       error
	Subscriptions []frame.Options
}

// Serve upgrades a request to /v1/ws, and returns as soon as it has.
func (srv *Server) Serve(w http.ResponseWriter, r *http.Request, h Handshake) {
	c := &client{waiting: h.Subscriptions}
	if srv.accept(&c.socket, w, r) != nil {
		return
	}
	var err error
	if c.conn, err = srv.connect(h, c, r, "websocket"); err != nil {
		c.Write([]frame.Item{{Frame: frame.Fields{Type: frame.Error, Err: err}.Encode()}})
		c.End(service.CloseCodeOf(err), err.Error())
		return
	}
	c.subscribeWaiting()
	srv.spawn(c.serve)
}

func (srv *Server) connect(h Handshake, t service.Transport, r *http.Request, transport string) (*service.Conn, error) {
	if h.Refusal != nil {
		return nil, h.Refusal
	}
	return srv.gate.Connect(h.Caller, t, service.ConnOptions{Transport: transport, Remote: r.RemoteAddr})
}

// spawn runs fn in a goroutine that Shutdown waits for.
func (srv *Server) spawn(fn func()) {
	srv.mu.Lock()
	srv.running++
	srv.mu.Unlock()
	go func() {
		fn()
		srv.mu.Lock()
		defer srv.mu.Unlock()
		if srv.running--; srv.running == 0 {
			srv.gone.Broadcast()
		}
	}()
}

func (srv *Server) track(w *wire) bool {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	if !srv.stopped {
		srv.wires[w] = struct{}{}
	}
	return !srv.stopped
}

func (srv *Server) forget(w *wire) {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	delete(srv.wires, w)
}

// Shutdown waits for the connections, which the gate has ended, to close. When ctx ends it cuts off those that are left.
func (srv *Server) Shutdown(ctx context.Context) {
	for giveUp := ctx.Done(); ; {
		srv.mu.Lock()
		srv.stopped = true
		running, gone := srv.running, srv.gone.Wait()
		srv.mu.Unlock()
		if running == 0 {
			return
		}
		select {
		case <-gone:
		case <-giveUp:
			giveUp = nil
			srv.mu.Lock()
			left := slices.Collect(maps.Keys(srv.wires))
			srv.mu.Unlock()
			for _, w := range left {
				w.abort()
			}
		}
	}
}
