package cdc

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// A slot is a row of pg_replication_slots.
type slot struct {
	Ours      bool // it decodes this database with pgoutput
	Database  string
	Invalid   bool
	Confirmed pglogrepl.LSN
	Behind    int64
	PID       int32  // of the backend that holds it, or zero
	Holder    string // that backend's application_name
}

// readSlot returns nil if there is no slot.
func (s *Source) readSlot(ctx context.Context) (*slot, error) {
	rows, _ := s.pool.Query(ctx, `
		SELECT coalesce(r.plugin = 'pgoutput' AND r.database = current_database(), false), coalesce(r.database, ''),
			coalesce(r.wal_status = 'lost', false) OR to_jsonb(r) ->> 'invalidation_reason' IS NOT NULL,
			coalesce(r.confirmed_flush_lsn, '0/0')::text, coalesce(pg_current_wal_flush_lsn() - r.confirmed_flush_lsn, 0)::int8,
			coalesce(r.active_pid, 0), coalesce((SELECT application_name FROM pg_stat_activity WHERE pid = r.active_pid), '')
		FROM pg_replication_slots r WHERE r.slot_name = $1`, s.cfg.Slot) // The rows carry the error.
	sl, err := pgx.CollectOneRow(rows, pgx.RowToAddrOfStructByPos[slot])
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("read slot: %w", err)
	case !sl.Ours:
		return nil, faultf("choose another name with the `slot` setting: a name is unique across all databases of a server",
			"the slot %q serves another database (%q) or another kind of replication", s.cfg.Slot, sl.Database)
	}
	return sl, nil
}

func (s *Source) slotInUse(sl *slot) error {
	return faultf(fmt.Sprintf("stop that gateway or program, or choose another name with the `slot` setting; if it is gone: SELECT pg_terminate_backend(%d);", sl.PID),
		"the slot %q is in use by process %d (application %q)", s.cfg.Slot, sl.PID, sl.Holder)
}

func (s *Source) slotNotTemporary() error {
	return faultf("run `gateway detach`, or choose another name with the `slot` setting", "the slot %q exists, so no temporary one can have its name", s.cfg.Slot)
}

// idleSlot waits a moment for the slot's holder to let go, as it does soon after
// its client has left. One with the given application_name is made to.
func (s *Source) idleSlot(ctx context.Context, evict string) (*slot, error) {
	deadline := time.Now().Add(2 * time.Second)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		sl, err := s.readSlot(ctx)
		switch {
		case err != nil || sl == nil || sl.PID == 0:
			return sl, err
		case evict != "" && sl.Holder == evict:
			// Only the holder of the log's lease gets here, so that backend serves a gateway that is dead or deposed.
			_, err := s.pool.Exec(ctx, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND application_name = $2`, sl.PID, evict)
			if err != nil {
				return nil, errors.Join(s.slotInUse(sl), err)
			}
		case time.Now().After(deadline):
			return nil, s.slotInUse(sl)
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, errors.Join(s.slotInUse(sl), err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// prepareSlot leaves a slot that can go on from the checkpoint, and stores a gap if that is not where the log had got to.
func (c *session) prepareSlot(ctx context.Context, sl *slot, newPublication bool) error {
	quick, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	system, err := pglogrepl.IdentifySystem(quick, c.wire.conn)
	if err != nil {
		return fmt.Errorf("identify system: %w", err)
	}
	diverged, err := c.diverged(quick, system)
	if err != nil {
		return err
	}

	cp := &c.checkpoint
	var why string // the slot cannot be used
	switch {
	case sl == nil:
		why = "it is gone"
	case sl.Invalid:
		why = "Postgres has invalidated it"
	case diverged:
		why = "the server is another one, or was restored to an earlier time"
	case newPublication || c.undecodable.Load():
		why = "it is older than the publication"
	case c.cfg.TemporarySlot:
		return c.slotNotTemporary() // Dropping it would throw away what another configuration may still need.
	case c.cfg.MaxLag > 0 && int64(system.XLogPos-max(sl.Confirmed, cp.LSN)) > c.cfg.MaxLag:
		why = "it is further behind than max_lag"
	}

	lost := cp.LSN != 0 && (cp.Lost || why != "" || sl.Confirmed > cp.LSN)
	switch {
	case why != "":
		if lost || sl != nil {
			c.log.Warn("making a new replication slot; changes may have been missed", "slot", c.cfg.Slot, "why", why)
		}
		start, err := c.replaceSlot(ctx, sl != nil, lost)
		if err != nil {
			return err
		}
		// Making a slot waits for every running transaction, so all that were streamed are visible.
		cp.progress, cp.Unsettled, cp.Roster = progress{LSN: start}, nil, nil
	case lost:
		c.log.Warn("the replication slot has moved on without this gateway; changes may have been missed", "slot", c.cfg.Slot)
		fallthrough
	case cp.LSN == 0:
		cp.progress = progress{LSN: sl.Confirmed}
	}

	cp.System, cp.Timeline, cp.Lost = system.SystemID, system.Timeline, false
	c.confirmed.Store(uint64(cp.LSN))
	c.walEnd.Store(uint64(system.XLogPos))
	if lost {
		return c.out.Append(ctx, []*event.Event{c.gap("*", event.SlotLost)}, cp.encode())
	}
	return c.out.Save(ctx, cp.encode())
}

// replaceSlot returns where the new slot starts.
func (c *session) replaceSlot(ctx context.Context, exists, lost bool) (pglogrepl.LSN, error) {
	if exists {
		if err := pglogrepl.DropReplicationSlot(ctx, c.wire.conn, quotedSlot(c.cfg.Slot), pglogrepl.DropReplicationSlotOptions{}); err != nil {
			return 0, fmt.Errorf("drop slot: %w", err)
		}
	}
	c.undecodable.Store(false)
	c.checkpoint.Lost = lost
	if err := c.out.Save(ctx, c.checkpoint.encode()); err != nil {
		return 0, err
	}

	slow := time.AfterFunc(5*time.Second, func() {
		c.log.Warn("the replication slot cannot be made until the transactions that are open in Postgres end", "slot", c.cfg.Slot)
	})
	defer slow.Stop()
	made, err := pglogrepl.CreateReplicationSlot(ctx, c.wire.conn, quotedSlot(c.cfg.Slot), "pgoutput", pglogrepl.CreateReplicationSlotOptions{
		Temporary: c.cfg.TemporarySlot, Mode: pglogrepl.LogicalReplication, SnapshotAction: "NOEXPORT_SNAPSHOT",
	})
	if err != nil {
		return 0, fmt.Errorf("create slot: %w", err)
	}
	return pglogrepl.ParseLSN(made.ConsistentPoint)
}

// quotedSlot lets a name start with a digit.
func quotedSlot(name string) string { return `"` + name + `"` }

// diverged reports whether the server's WAL is not the one that the checkpoint was taken in.
func (c *session) diverged(ctx context.Context, system pglogrepl.IdentifySystemResult) (bool, error) {
	cp := &c.checkpoint
	switch {
	case cp.LSN == 0:
		return false, nil
	case cp.System != system.SystemID || cp.LSN > system.XLogPos || cp.Timeline > system.Timeline:
		return true, nil
	case cp.Timeline == system.Timeline:
		return false, nil
	}
	history, err := pglogrepl.TimelineHistory(ctx, c.wire.conn, system.Timeline)
	if err != nil {
		return false, fmt.Errorf("read timeline history: %w", err)
	}
	// Each line has an earlier timeline and where the server left it.
	for line := range strings.Lines(string(history.Content)) {
		if words := strings.Fields(line); len(words) >= 2 && words[0] == strconv.Itoa(int(cp.Timeline)) {
			fork, err := pglogrepl.ParseLSN(words[1])
			return fork < cp.LSN, err
		}
	}
	return true, nil
}
