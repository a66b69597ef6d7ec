package cdc

import (
	"bufio"
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// The WAL sender writes each message by itself. A reader that keeps up gets one TCP
// segment for each message, and the segment costs both sides far more than the message
// does. A reader that pauses lets the kernel merge the segments.
//
// So during a backlog, a read that leaves most of the buffer empty is followed by a pause
// of gatherFor. There is a backlog while changes are sent more than staleAfter past their
// commit. The first fresh change ends the pauses, so they add no latency to live changes.
const (
	staleAfter = 50 * time.Millisecond
	gatherFor  = 5 * time.Millisecond
	readBuffer = 256 << 10
)

// traffic is the state that the socket, which lies below TLS, shares with the decoder and the heartbeat.
type traffic struct {
	// reads counts each start and each end of a read, so it is odd while a read is waiting.
	reads  atomic.Uint64
	behind atomic.Bool // there is a backlog
}

func (t *traffic) setBehind(behind bool) {
	if t.behind.Load() != behind { // A load is much cheaper than a store.
		t.behind.Store(behind)
	}
}

// wrap returns a dial function whose connections have buffered and paced reads.
func (t *traffic) wrap(dial pgconn.DialFunc) pgconn.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		// A Unix socket merges nothing, and would be full long before a pause ends.
		paced := &pacedReader{conn: conn, traffic: t, merges: network != "unix"}
		return &bufferedConn{Conn: conn, buffer: bufio.NewReaderSize(paced, readBuffer)}, nil
	}
}

type bufferedConn struct {
	net.Conn
	buffer *bufio.Reader
}

func (c *bufferedConn) Read(p []byte) (int, error) { return c.buffer.Read(p) }

type pacedReader struct {
	*traffic
	conn      net.Conn
	merges    bool // the kernel merges segments while the reader pauses
	shortRead bool // the last read left most of the buffer empty
}

func (r *pacedReader) Read(p []byte) (int, error) {
	if r.merges && r.shortRead && r.behind.Load() {
		time.Sleep(gatherFor)
	}
	r.reads.Add(1)
	defer r.reads.Add(1)
	n, err := r.conn.Read(p)
	r.shortRead = n < readBuffer/2
	return n, err
}
