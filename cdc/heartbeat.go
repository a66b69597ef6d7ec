package cdc

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// heartbeat confirms the stored position to the server, and fails when the server
// has been silent for too long. It never waits for the log, so the server hears
// from the gateway however long an append takes.
func (st *stream) heartbeat(ctx context.Context) error {
	ticker := time.NewTicker(st.tick / 2)
	defer ticker.Stop()
	lastReads := st.conn.reads.Load()
	silentSince := time.Now()
	for {
		wantReply := false
		select {
		case <-ctx.Done():
			return nil
		case <-st.conn.sendPosition:
		case <-st.conn.askPosition:
			wantReply = true
		case now := <-ticker.C:
			// The server is silent only while one and the same read keeps waiting. When no
			// read is waiting, the decoder is busy or held up by the log.
			reads := st.conn.reads.Load()
			stillWaiting := reads == lastReads && reads%2 == 1
			lastReads = reads
			if !stillWaiting {
				silentSince = now
			}
			if now.Sub(silentSince) > st.silenceTimeout {
				if !st.senderBusy(ctx) {
					return fmt.Errorf("replication: the server has been silent for %v", st.silenceTimeout)
				}
				silentSince = now
			}
			wantReply = now.Sub(silentSince) > st.silenceTimeout/8
		}
		if err := st.sendStatus(ctx, wantReply); err != nil {
			// Let the decoder fail first, because it may receive the server's own reason.
			backoff.Sleep(ctx, st.tick)
			return fmt.Errorf("replication: %w", err)
		}
	}
}

func (st *stream) sendStatus(ctx context.Context, wantReply bool) error {
	_ = st.conn.pg.Conn().SetWriteDeadline(time.Now().Add(st.silenceTimeout)) // If the socket is closed, the write says so.
	return pglogrepl.SendStandbyStatusUpdate(ctx, st.conn.pg, pglogrepl.StandbyStatusUpdate{
		WALWritePosition: pglogrepl.LSN(st.confirmed.Load()),
		ReplyRequested:   wantReply,
	})
}

// senderBusy reports whether the WAL sender is silent because it is at work, for
// example on a huge transaction that has nothing to publish. Reconnecting would
// only make the sender begin that transaction again.
func (st *stream) senderBusy(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, st.silenceTimeout/4)
	defer cancel()
	var busy bool
	err := st.pool.QueryRow(ctx, `SELECT coalesce(wait_event_type, '') NOT IN ('Client', 'Activity') FROM pg_stat_activity WHERE pid = $1 AND application_name = $2`,
		int32(st.conn.pg.PID()), st.conn.applicationName).Scan(&busy)
	return err == nil && busy
}
