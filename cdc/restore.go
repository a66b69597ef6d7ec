package cdc

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// A restore drops the publication and makes it again, and fails if it finds the publication
// there, or finds a table already in it. So after somebody else has dropped or made the
// publication, the gateway leaves it alone until the database is quiet.
//
// The times are in ticks, which last a second outside tests.
const (
	quietTicks = 2
	// For this long, a weak sign of a restore counts too.
	doubtTicks = 60
	// One attempt waits this long. It then fails, so that the source's status says what it is waiting for.
	waitTicks = 6
)

// activity is what other sessions are doing in the database. Any role can see this much.
type activity struct {
	PGRestore bool   // pg_restore is connected
	PSQL      bool   // psql is connected
	Loading   bool   // a session is copying rows, or has locked a table to build or alter something
	Schema    string // changes when objects are made or dropped
}

// mayBeRestore judges the activity. An idle psql may be a dump between two statements, or a person who has gone
// to lunch. Loading by another program may be a restore, or an import that never ends. Those count only while in doubt.
func (a activity) mayBeRestore(schemaChanged, inDoubt bool) bool {
	busy := a.Loading || schemaChanged
	if inDoubt {
		return a.PGRestore || a.PSQL || busy
	}
	return a.PGRestore || (a.PSQL && busy)
}

func (s *Source) readActivity(ctx context.Context) (activity, error) {
	rows, _ := s.pool.Query(ctx, `
		SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datid = d.oid AND application_name = 'pg_restore'),
			EXISTS (SELECT FROM pg_stat_activity WHERE datid = d.oid AND application_name = 'psql'),
			EXISTS (SELECT FROM pg_stat_progress_copy WHERE datid = d.oid) OR EXISTS (
				SELECT FROM pg_locks l JOIN pg_class c ON c.oid = l.relation AND c.relpersistence <> 't'
				WHERE l.database = d.oid AND l.mode IN ('ShareLock', 'ShareRowExclusiveLock', 'AccessExclusiveLock')),
			(SELECT count(*) || ' ' || max(oid) FROM pg_class WHERE relpersistence <> 't')
				|| (SELECT ' ' || count(*) FROM pg_constraint) || (SELECT ' ' || count(*) FROM pg_publication_rel)
		FROM pg_database d WHERE d.datname = current_database()`) // The rows carry the error.
	a, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[activity])
	if err != nil {
		return a, fmt.Errorf("look for a restore: %w", err)
	}
	return a, nil
}

// awaitRestore returns once the gateway may make or alter its publication. If the publication was
// disturbed, which means that someone else has dropped or replaced it, any sign of a restore counts.
// Otherwise only pg_restore itself does.
func (s *Source) awaitRestore(ctx context.Context, disturbed bool) error {
	began := time.Now()
	if s.disturbedAt.IsZero() {
		s.disturbedAt = began
	}
	quietSince := began
	var schema string // as it was last seen
	for range (backoff.Policy{Window: s.tick / 2, Slots: 1}).Attempts(ctx) {
		a, err := s.readActivity(ctx)
		if err != nil {
			return err
		}
		if a.mayBeRestore(schema != "" && a.Schema != schema, time.Since(s.disturbedAt) < doubtTicks*s.tick) {
			quietSince = time.Now()
		}
		schema = a.Schema
		if time.Since(quietSince) >= quietTicks*s.tick || (!disturbed && !a.PGRestore) {
			s.disturbedAt = time.Time{}
			return nil
		}
		if time.Since(began) > waitTicks*s.tick {
			return faultf("let it finish; the gateway then goes on by itself",
				"a restore or a migration seems to be under way, which would fail if the gateway set up the publication %q now", s.cfg.Publication)
		}
	}
	return context.Cause(ctx)
}
