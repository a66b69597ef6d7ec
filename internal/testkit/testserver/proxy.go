package testserver

import (
	"net"
	"sync"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
)

// A Proxy forwards TCP on loopback, and can be made to fail as a network does.
// Its methods may be called concurrently, and none waits for the network.
type Proxy struct {
	listener net.Listener
	target   string
	running  supervise.Tasks

	mu      sync.Mutex
	changed *sync.Cond
	frozen  bool
	closed  bool
	conns   map[net.Conn]struct{}
}

// StartProxy forwards connections to target, a host:port, until the test ends.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{listener: l, target: target, conns: map[net.Conn]struct{}{}}
	p.changed = sync.NewCond(&p.mu)
	p.running.Go(func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			if p.track(client) {
				p.running.Go(func() { p.serve(client) })
			}
		}
	})
	t.Cleanup(func() {
		l.Close()
		p.update(func() { p.closed = true })
		p.Cut()
		p.running.Wait()
	})
	return p
}

// Addr returns the host:port to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Freeze makes every connection, new ones too, go silent without closing.
func (p *Proxy) Freeze() { p.update(func() { p.frozen = true }) }

// Thaw delivers what Freeze held back, and goes on forwarding.
func (p *Proxy) Thaw() { p.update(func() { p.frozen = false }) }

// Cut closes every connection, and drops what Freeze held back. New ones are still accepted.
func (p *Proxy) Cut() {
	p.update(func() {
		for c := range p.conns {
			c.Close()
		}
		clear(p.conns)
	})
}

func (p *Proxy) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	p.changed.Broadcast()
}

// track records an open connection. If the proxy has closed, it closes c and reports false.
func (p *Proxy) track(c net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		c.Close()
		return false
	}
	p.conns[c] = struct{}{}
	return true
}

func (p *Proxy) drop(c net.Conn) {
	c.Close()
	p.update(func() { delete(p.conns, c) })
}

// awaitThaw blocks while the proxy is frozen, and reports whether c is still open.
func (p *Proxy) awaitThaw(c net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if _, open := p.conns[c]; !open || !p.frozen {
			return open
		}
		p.changed.Wait()
	}
}

func (p *Proxy) serve(client net.Conn) {
	defer p.drop(client)
	if !p.awaitThaw(client) {
		return
	}
	server, err := net.Dial("tcp", p.target)
	if err != nil || !p.track(server) {
		return
	}
	p.running.Go(func() { p.forward(client, server) })
	p.forward(server, client)
}

func (p *Proxy) forward(to, from net.Conn) {
	defer p.drop(to)
	defer p.drop(from)
	buf := make([]byte, 32<<10)
	for {
		n, readErr := from.Read(buf)
		if !p.awaitThaw(from) { // A freeze holds back the end of the stream too.
			return
		}
		if _, err := to.Write(buf[:n]); err != nil || readErr != nil {
			return
		}
	}
}
