// Package cluster lets gateways on one NATS store know of each other: who is
// alive, who holds which role, and what each has to offer. A lone gateway is a
// cluster of one, and runs the same code.
package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
)

const (
	beatEvery = time.Second
	// A node is dead once this node has heard so many of its own heartbeats and
	// none of the other's. Counting beats needs no clocks to agree, and a node
	// that is itself cut off or paused declares nobody dead.
	deadAfter = 8
)

// A Node is this gateway's membership.
type Node struct {
	ID   string
	Conn *natsstore.Conn

	log    *slog.Logger
	mirror *natsstore.Mirror
	beats  *natsstore.Table[beat]
	leases *leases

	mu      sync.Mutex
	peers   map[string]*peer
	rosters []roster
}

type beat struct {
	Node string `json:"node"`
}

type peer struct {
	silence int  // own heartbeats since its last
	beating bool // it has not said goodbye
}

// roster is what a Node needs of a [Roster], whatever its type.
type roster interface {
	run(ctx context.Context)
	evict(ctx context.Context, node string) error
}

// New returns a node that speaks through a volatile bucket's mirror.
func New(conn *natsstore.Conn, mirror *natsstore.Mirror, log *slog.Logger) *Node {
	n := &Node{ID: strings.ToLower(rand.Text()[:10]), Conn: conn, log: log, mirror: mirror, peers: map[string]*peer{}}
	n.beats = natsstore.NewTable(mirror, "node", n.heard)
	n.leases = newLeases(mirror)
	return n
}

func (n *Node) heard(old, now *beat) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case now == nil:
		if p := n.peers[old.Node]; p != nil {
			p.beating = false
		}
	case now.Node != n.ID:
		n.peers[now.Node] = &peer{beating: true}
	default:
		for _, p := range n.peers {
			p.silence++
		}
	}
}

// noteOwner makes sure that a node with roster entries is watched, even if its heartbeat was never seen.
func (n *Node) noteOwner(node string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if node != n.ID && n.peers[node] == nil {
		n.peers[node] = &peer{}
	}
}

// Run sends heartbeats, keeps the rosters true, and clears away what dead nodes
// left. All rosters must exist before it is called.
func (n *Node) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, r := range n.rosters {
		wg.Go(func() { r.run(ctx) })
	}
	wg.Go(func() { every(ctx, beatEvery, func() { n.bury(ctx) }) })
	every(ctx, beatEvery, func() {
		if err := n.beats.Put(ctx, beat{n.ID}, n.ID); err != nil {
			n.log.Debug("heartbeat", "error", err)
		}
	})
	wg.Wait()

	goodbye, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = n.beats.Delete(goodbye, n.ID) // Otherwise the others find out by its silence.
}

func every(ctx context.Context, interval time.Duration, fn func()) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for {
		fn()
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}

func (n *Node) bury(ctx context.Context) {
	for _, node := range n.selectPeers(func(p *peer) bool { return p.silence >= deadAfter }) {
		err := n.beats.Delete(ctx, node)
		for _, r := range n.rosters {
			if err == nil {
				err = r.evict(ctx, node)
			}
		}
		n.mu.Lock()
		if p := n.peers[node]; err == nil && p != nil && p.silence >= deadAfter {
			delete(n.peers, node)
		}
		n.mu.Unlock()
	}
}

// Peers returns the other nodes that seem alive.
func (n *Node) Peers() []string {
	return n.selectPeers(func(p *peer) bool { return p.beating && p.silence < deadAfter })
}

func (n *Node) selectPeers(keep func(*peer) bool) []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	var nodes []string
	for node, p := range n.peers {
		if keep(p) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Gather calls a method on every node, this one included, and returns the answers
// that came in time. It reports whether every node that may be alive answered.
func Gather[Req, Resp any](ctx context.Context, n *Node, m natsstore.Method[Req, Resp], req Req) (answers []Resp, complete bool) {
	var (
		mu sync.Mutex
		wg sync.WaitGroup
	)
	complete = true
	for _, node := range append(n.Peers(), n.ID) {
		wg.Go(func() {
			answer, err := m.Call(ctx, n.Conn, node, time.Second, req)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answers = append(answers, answer)
			} else if !errors.Is(err, natsstore.ErrNobody) {
				complete = false
			}
		})
	}
	wg.Wait()
	return answers, complete
}
