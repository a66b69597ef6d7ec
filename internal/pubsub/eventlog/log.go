// Package eventlog is the one durable log that every source writes to and every
// subscriber reads, kept in a JetStream stream.
//
// Writes are committed in groups (queue.go, commit.go). What is new passes
// through a window in memory (window.go), fed by the committer when the store
// is embedded and by a consumer when other nodes write too (follow.go). What
// is older is read from the stream, with no consumer (read.go, index.go).
package eventlog

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	idKey = "ratatosk.log"

	// KeyLife is how long an idempotency key is remembered, unless retention is shorter.
	KeyLife = 10 * time.Minute
)

// Retention bounds the log. Whichever limit is reached first removes the oldest entries.
type Retention struct {
	Age  time.Duration
	Size int64
}

// A Log is the log as one node sees it. Its methods are safe for concurrent use.
type Log struct {
	ID        event.LogID
	Retention Retention

	conn     *natsstore.Conn
	stream   *natsstore.Stream
	progress *natsstore.Bucket // holds sources' checkpoints past retention
	log      *slog.Logger

	queue    queue
	window   window
	index    *index // nil unless embedded
	shared   shared
	interest interest
	casts    chan *event.Event
	activity activity
	readers  chan struct{} // bounds the reads from the stream

	oldest      atomic.Pointer[sighting]
	unreachable atomic.Bool
	committed   atomic.Uint64
}

// Open opens the log, or makes it.
func Open(ctx context.Context, conn *natsstore.Conn, progress *natsstore.Bucket, retention Retention, log *slog.Logger) (*Log, error) {
	stream, err := conn.Stream(ctx, "log", jetstream.StreamConfig{
		MaxAge:             retention.Age,
		MaxBytes:           retention.Size,
		Duplicates:         min(KeyLife, retention.Age),
		AllowDirect:        true,
		AllowAtomicPublish: true,
		Metadata:           map[string]string{idKey: string(event.NewLogID())},
	})
	if err != nil {
		return nil, err
	}
	var bounds natsstore.Bounds
	if err := backoff.Brief.Until(ctx, func() (err error) { bounds, err = stream.Bounds(ctx); return err }); err != nil {
		return nil, fmt.Errorf("open the log: %w", err)
	}
	l := &Log{
		ID: event.LogID(stream.Metadata[idKey]), Retention: retention,
		conn: conn, stream: stream, progress: progress, log: log,
		casts: make(chan *event.Event, castQueue), readers: make(chan struct{}, maxReaders),
	}
	if _, err := event.ParseCursor(l.ID.At(0)); err != nil {
		return nil, fmt.Errorf("the metadata %s of stream %s must be 8 letters or digits", idKey, stream.Name)
	}
	l.queue.init(min(packSize, conn.MaxPayload(), int(retention.Size/8)))
	l.window.skipTo(event.EndOf(bounds.Last))
	l.interest.init()
	if conn.Embedded() {
		l.index = newIndex(bounds.Last + 1)
	}
	return l, nil
}

// Run commits writes and follows other nodes' until ctx ends. Writes that were queued by then are committed.
func (l *Log) Run(ctx context.Context) {
	var wg sync.WaitGroup
	if l.conn.Embedded() {
		wg.Go(func() { l.maintainIndex(ctx) })
	} else {
		wg.Go(func() { l.follow(ctx) })
		wg.Go(func() { l.probe(ctx) })
	}
	l.commitAll(ctx)
	wg.Wait()
}

// Rename gives the log a new identity from the next time that it is opened, so that every cursor handed out so far gives a gap.
func (l *Log) Rename(ctx context.Context) error {
	return l.stream.SetMetadata(ctx, idKey, string(event.NewLogID()))
}

// MaxEvent is the size of the largest event that the store can hold.
func (l *Log) MaxEvent() int { return l.conn.MaxPayload() }

// Committed counts the events that this node has written.
func (l *Log) Committed() uint64 { return l.committed.Load() }

// Bytes returns the size of the log.
func (l *Log) Bytes(ctx context.Context) (uint64, error) {
	bounds, err := l.stream.Bounds(ctx)
	return bounds.Bytes, natsstore.Unavailable(err)
}

// End returns a position at or after every event that any node had stored before the call.
func (l *Log) End(ctx context.Context) (event.Position, error) {
	if l.conn.Embedded() {
		return l.window.end(), nil
	}
	if err := l.Reachable(); err != nil {
		return 0, err
	}
	bounds, err := l.stream.Bounds(ctx)
	return event.EndOf(bounds.Last), natsstore.Unavailable(err)
}

// A sighting is where the log began when it was last looked at.
type sighting struct {
	start, end event.Position
	at         time.Time
}

// Start returns the position just before the oldest event that is retained. It
// may be a moment old: [Log.Read] is what never misses an expiry.
func (l *Log) Start(ctx context.Context) (event.Position, error) {
	const fresh = 50 * time.Millisecond
	end := l.window.end()
	if s := l.oldest.Load(); s != nil && s.end == end && time.Since(s.at) < fresh {
		return s.start, nil
	}
	at := time.Now()
	bounds, err := l.stream.Bounds(ctx)
	if err != nil {
		return 0, natsstore.Unavailable(err)
	}
	start := event.EndOf(bounds.First - 1)
	l.oldest.Store(&sighting{start: start, end: end, at: at})
	return start, nil
}
