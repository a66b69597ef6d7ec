package cdc

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pglogrepl"
)

// store writes batches to the log, and only then lets their position be confirmed.
func (c *session) store(ctx context.Context) error {
	cp := &c.checkpoint
	saved := *cp
	idle := time.NewTicker(c.tick)
	defer idle.Stop()
	for {
		b := &batch{upTo: cp.progress, urgent: true}
		select {
		case <-ctx.Done():
			return nil
		case <-idle.C:
		case <-c.queue.ready:
			if b = c.queue.take(); b == nil {
				continue
			}
		}
		cp.progress = b.upTo
		if b.stored != nil {
			cp.Roster = b.roster
		}
		if len(b.events) > 0 {
			c.unsettled.add(b.events, c.out.End())
		}
		cp.Unsettled = c.unsettled.span()
		changed := cp.progress != saved.progress || cp.Unsettled == nil && saved.Unsettled != nil

		var err error
		switch {
		case len(b.events) > 0:
			err = c.out.Append(ctx, b.events, cp.encode())
			saved = *cp
		case b.stored != nil || b.urgent && changed:
			err = c.out.Save(ctx, cp.encode())
			saved = *cp
		}
		if err != nil {
			return fmt.Errorf("write to the log: %w", err)
		}

		c.fed.advance(cp.LSN)
		if c.confirmed.Swap(uint64(saved.LSN)) != uint64(saved.LSN) || b.urgent {
			c.wire.report.send()
		}
		if b.stored != nil {
			close(b.stored)
		}
	}
}

// A watermark is a WAL position that only rises, and that can be waited for.
type watermark struct {
	mu    sync.Mutex
	lsn   pglogrepl.LSN
	moved chan struct{}
}

func (w *watermark) advance(lsn pglogrepl.LSN) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if lsn <= w.lsn {
		return
	}
	w.lsn = lsn
	if w.moved != nil {
		close(w.moved)
		w.moved = nil
	}
}

// get returns the position, and a channel that is closed when it next rises.
func (w *watermark) get() (pglogrepl.LSN, <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.moved == nil {
		w.moved = make(chan struct{})
	}
	return w.lsn, w.moved
}
