package cdc

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// A session is one attempt of Stream. Four goroutines run it:
//
//	decode     reads the WAL sender's messages, and puts events on the queue
//	store      moves them from the queue to the log
//	heartbeat  tells the server what is stored, and notices its silence
//	watch      asks the catalog what the WAL does not tell
type session struct {
	*Source
	ctx    context.Context // ends with the attempt
	out    table.Log
	server server
	wire   *wire

	checkpoint checkpoint // store's alone, once it runs
	queue      *queue
	fed        watermark // every commit before it has its events in the log
	unsettled  unsettled
	watcher    watcher
	truncated  sync.Map // a table's OID, to the last transaction that was seen to truncate it
}

// Stream sets up the publication and the slot, and writes changes to log until
// ctx ends or something fails. It never returns nil, and never retries. It calls
// live once replication has started, after any gap has been stored.
//
// The caller must be the only writer of log: Stream ends any other WAL sender that feeds it.
func (s *Source) Stream(ctx context.Context, log table.Log, live func()) error {
	err := (&session{Source: s, out: log}).run(ctx, live)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s.pool.Reset() // What broke one connection has likely broken them all.
	return err
}

func (c *session) run(ctx context.Context, live func()) (err error) {
	if c.checkpoint, err = parseCheckpoint(c.out.Checkpoint()); err != nil {
		return err
	}
	defer func() { c.wire.close() }()
	if err := c.prepare(ctx); err != nil {
		return err
	}

	start := c.checkpoint.progress
	c.queue = newQueue(start)
	c.fed.advance(start.LSN)
	c.unsettled.inherit(c.checkpoint.Unsettled)
	c.watcher.init(c.checkpoint.Roster)

	g, ctx := errgroup.WithContext(ctx)
	c.ctx = ctx
	g.Go(func() error { return c.store(ctx) })
	g.Go(func() error {
		if err := c.review(ctx); err != nil {
			return err
		}
		if err := c.wire.start(ctx, c.cfg, start.LSN); err != nil {
			return err
		}
		g.Go(func() error { return c.heartbeat(ctx) })
		g.Go(func() error { return c.decode(ctx, start) })
		c.wasLive.Store(true)
		c.session.Store(c)
		defer c.session.CompareAndSwap(c, nil)
		live()
		return c.watch(ctx)
	})
	return g.Wait()
}

// prepare changes nothing in the database until it knows that the slot is this log's to use.
func (c *session) prepare(ctx context.Context) (err error) {
	quick, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if c.server, err = c.readServer(quick); err != nil {
		return err
	}
	if err := c.server.checkWALLevel(); err != nil {
		return err
	}
	sl, err := c.idleSlot(quick, c.checkpoint.applicationName())
	if err != nil {
		return err
	}
	if c.wire, err = c.dial(quick, c.checkpoint.applicationName()); err != nil {
		return c.server.explainReplication(err)
	}
	if sl != nil { // So that the lag shows even while every attempt fails.
		c.confirmed.Store(uint64(sl.Confirmed))
		c.walEnd.Store(uint64(sl.Confirmed) + uint64(sl.Behind))
	} else {
		if c.server, err = c.readServer(quick); err != nil { // A temporary slot may have gone with its holder.
			return err
		}
		if err := c.server.checkFreeSlot(); err != nil {
			return err
		}
	}
	created, err := c.preparePublication(quick, c.server)
	if errors.Is(err, context.DeadlineExceeded) {
		return faultf("end the transaction that holds a lock on one of the tables; pg_locks shows it", "%v", err)
	}
	if err != nil {
		return err
	}
	return c.prepareSlot(ctx, sl, created)
}

// gap returns a mark for one table, or with the name * for all.
func (s *Source) gap(name, reason string) *event.Event {
	return &event.Event{Kind: event.Gap, Reason: reason, Origin: s.origin, Channel: s.prefix + name}
}
