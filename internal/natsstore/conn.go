// Package natsstore is the gateway's connection to NATS JetStream, embedded or
// external, and the small tools built straight on it: streams, buckets that
// every node mirrors, and calls between nodes.
package natsstore

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Options say where the store is. With no URLs it is embedded, and lives in Dir.
type Options struct {
	Dir string

	URLs        string
	Credentials string // a .creds file
	CA          string
	Cert, Key   string
	Replicas    int // 0 is three where the cluster allows

	Prefix string // of every stream and subject
	Log    *slog.Logger
}

// A Conn is an open store.
type Conn struct {
	NATS *nats.Conn

	js       jetstream.JetStream
	opts     Options
	embedded *embedded // nil if external

	bounds   *coalesce.Calls[Bounds] // by stream
	handlers sync.Map                // subject → the handler that this process serves
}

// Open starts the embedded server, or connects to external ones. It waits for
// servers that are out of reach until ctx ends.
func Open(ctx context.Context, opts Options) (*Conn, error) {
	c := &Conn{opts: opts}
	var err error
	if opts.URLs == "" {
		if c.embedded, err = startEmbedded(opts.Dir, opts.Log); err != nil {
			return nil, err
		}
		c.NATS, err = c.embedded.connect()
	} else {
		c.NATS, err = dial(ctx, opts)
	}
	if err == nil {
		c.js, err = jetstream.New(c.NATS)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	c.bounds = coalesce.NewCalls(c.Patience(), c.askBounds)
	return c, nil
}

// Close ends the connection, and stops the embedded server.
func (c *Conn) Close() {
	if c.bounds != nil {
		c.bounds.Close()
	}
	if c.NATS != nil {
		c.NATS.Close()
	}
	if c.embedded != nil {
		c.embedded.stop()
	}
}

// Embedded reports whether this process is the store's only user.
func (c *Conn) Embedded() bool { return c.embedded != nil }

// Subject puts the installation's prefix before a subject.
func (c *Conn) Subject(rest string) string { return c.opts.Prefix + "." + rest }

// Patience is how long an answer from the store may take. A cluster that takes
// longer has lost a server; an embedded store can only have a slow disk.
func (c *Conn) Patience() time.Duration {
	if c.Embedded() {
		return time.Minute
	}
	return 2 * time.Second
}

// MaxPayload is the most bytes that one message can carry beside its headers.
func (c *Conn) MaxPayload() int {
	const headers = 2 << 10
	return int(c.NATS.MaxPayload()) - headers
}

// CheckSize refuses what NATS would not carry.
func (c *Conn) CheckSize(size int) error {
	if size > c.MaxPayload() {
		return pubsub.Errorf(pubsub.TooLarge, "this takes %d bytes, and the NATS servers carry %d; raise their max_payload", size, c.MaxPayload())
	}
	return nil
}

// CheckRoom refuses a write of size bytes that might fill an embedded store's disk.
func (c *Conn) CheckRoom(size int) error {
	if c.embedded == nil {
		return nil
	}
	return c.embedded.checkRoom(size)
}

// Unavailable words a failure of the store for a client. An error that has its own words is kept.
func Unavailable(err error) error {
	if _, worded := err.(*pubsub.Error); worded || err == nil { //nolint:errorlint // A wrapped one has words added that are not for clients.
		return err
	}
	return pubsub.Errorf(pubsub.Unavailable, "the log is out of reach (%v); try again", err)
}
