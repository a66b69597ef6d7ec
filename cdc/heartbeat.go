package cdc

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pglogrepl"
)

// heartbeat confirms what is stored. It never waits for the log, so the server
// hears from the gateway however long an append takes.
func (c *session) heartbeat(ctx context.Context) error {
	w := c.wire
	ticker := time.NewTicker(c.tick / 2)
	defer ticker.Stop()
	reads, heard := w.reads.Load(), time.Now()
	for {
		status := pglogrepl.StandbyStatusUpdate{}
		select {
		case <-ctx.Done():
			return nil
		case <-w.report:
		case <-w.inquire:
			status.ReplyRequested = true
		case now := <-ticker.C:
			if n := w.reads.Load(); n != reads || n%2 == 0 {
				reads, heard = n, now
			}
			if now.Sub(heard) > c.silence {
				if !c.senderBusy(ctx) {
					return fmt.Errorf("replication: the server has been silent for %v", c.silence)
				}
				heard = now
			}
			status.ReplyRequested = now.Sub(heard) > c.silence/8
		}
		status.WALWritePosition = pglogrepl.LSN(c.confirmed.Load())
		_ = w.conn.Conn().SetWriteDeadline(time.Now().Add(c.silence)) // If the socket is closed, the write says so.
		if err := pglogrepl.SendStandbyStatusUpdate(ctx, w.conn, status); err != nil {
			// The receiving side fails too, and may have the server's own account of why.
			_ = sleep(ctx, c.tick)
			return fmt.Errorf("replication: %w", err)
		}
	}
}

// senderBusy reports whether the WAL sender is silent because it is at work, as
// on a huge transaction that has nothing to publish. Reconnecting would only
// make it begin that again.
func (c *session) senderBusy(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, c.silence/4)
	defer cancel()
	var busy bool
	err := c.pool.QueryRow(ctx, `SELECT coalesce(wait_event_type, '') NOT IN ('Client', 'Activity') FROM pg_stat_activity WHERE pid = $1 AND application_name = $2`,
		int32(c.wire.conn.PID()), c.wire.name).Scan(&busy)
	return err == nil && busy
}
