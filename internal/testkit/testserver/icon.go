package testserver

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"sync"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
)

// ICON stands in for an ICON node on the network icon_dex. Its chain starts at
// block 0, grows only by Mine, and outlasts Kill. Start and Kill must not overlap, and the
// other methods may be called concurrently.
type ICON struct {
	t       testing.TB
	addr    string
	server  *http.Server
	serving *supervise.Tasks // replaced at each Start
	changed coalesce.Signal  // a block was mined, or a stream ended

	mu         sync.Mutex
	blocks     [][]ICONTx
	oldest     int // the lowest height that a stream may start at
	maxStreams int
	streams    map[*iconStream]struct{}
	down       bool
}

// An ICONTx is the event logs of one transaction.
type ICONTx []ICONLog

// An ICONLog is an event log in the node's notation: Indexed[0] is the signature,
// and every value is a string or nil.
type ICONLog struct {
	Address string `json:"scoreAddress"`
	Indexed []any  `json:"indexed"`
	Data    []any  `json:"data"`
}

// StartICON starts a node that, like a real one, allows 10 streams.
func StartICON(t testing.TB) *ICON {
	t.Helper()
	n := &ICON{
		t: t, addr: "127.0.0.1:0", blocks: [][]ICONTx{nil},
		maxStreams: 10, streams: map[*iconStream]struct{}{},
	}
	n.Start()
	t.Cleanup(n.Kill)
	return n
}

// Addr returns the node's host:port.
func (n *ICON) Addr() string { return n.addr }

// URL returns the node's base URL.
func (n *ICON) URL() string { return "http://" + n.addr }

// Start starts a killed node again, on the same port.
func (n *ICON) Start() {
	n.t.Helper()
	l, err := net.Listen("tcp", n.addr)
	if err != nil {
		n.t.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /api/v3", n.serveRPC)
	mux.HandleFunc("POST /api/v3/icon_dex", n.serveRPC)
	mux.HandleFunc("GET /api/v3/icon_dex/block", n.serveStream)
	mux.HandleFunc("GET /api/v3/icon_dex/event", n.serveStream)
	server := &http.Server{Handler: mux}
	n.locked(func() { n.down = false })
	if n.server == nil {
		n.addr = l.Addr().String()
	}
	n.server = server
	n.serving = new(supervise.Tasks)
	n.serving.Go(func() { _ = server.Serve(l) }) // It always ends with an error.
}

// Kill closes the port and every connection, and blocks until the streams have ended.
func (n *ICON) Kill() {
	n.locked(func() { n.down = true })
	n.server.Close()
	n.Drop()
	n.serving.Wait()
	_ = n.changed.Until(context.Background(), func() bool { return n.Streams() == 0 }) // The context never ends.
}

// Mine adds a block and returns its height. As on a real chain, the logs of its
// transactions are reported only with the next block.
func (n *ICON) Mine(txs ...ICONTx) (height int) {
	n.locked(func() {
		height = len(n.blocks)
		n.blocks = append(n.blocks, txs)
	})
	n.changed.Broadcast()
	return height
}

// Drop closes every stream without a close frame.
func (n *ICON) Drop() { n.eachStream(func(s *iconStream) { s.cancel() }) }

// Stall makes the open streams send nothing more, while the node answers all else.
func (n *ICON) Stall() { n.eachStream(func(s *iconStream) { s.stalled.Store(true) }) }

// Prune refuses new streams that start below height.
func (n *ICON) Prune(height int) { n.locked(func() { n.oldest = height }) }

// LimitStreams sets how many streams may be open.
func (n *ICON) LimitStreams(limit int) { n.locked(func() { n.maxStreams = limit }) }

// Streams returns how many streams are open.
func (n *ICON) Streams() (count int) {
	n.locked(func() { count = len(n.streams) })
	return count
}

// Hash returns the hash of the block at height, with 0x before it.
func (n *ICON) Hash(height int) string {
	return fmt.Sprintf("%#x", sha256.Sum256(fmt.Append(nil, height)))
}

func (n *ICON) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *ICON) eachStream(f func(*iconStream)) {
	n.locked(func() {
		for s := range n.streams {
			f(s)
		}
	})
}

func (n *ICON) serveRPC(w http.ResponseWriter, r *http.Request) {
	var call struct {
		ID     any
		Method string
	}
	err := json.NewDecoder(r.Body).Decode(&call)
	reply := map[string]any{"jsonrpc": "2.0", "id": call.ID}
	w.Header().Set("Content-Type", "application/json")
	if err != nil || call.Method != "icx_getLastBlock" {
		w.WriteHeader(http.StatusBadRequest)
		reply["error"] = map[string]any{"code": -32601, "message": "MethodNotFound"}
	} else {
		n.locked(func() {
			height := len(n.blocks) - 1
			reply["result"] = map[string]any{"height": height, "block_hash": n.Hash(height)[2:]}
		})
	}
	_ = json.NewEncoder(w).Encode(reply) // The client may have gone.
}
