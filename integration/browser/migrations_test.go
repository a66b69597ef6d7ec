package browser

import (
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

const migrationsSchema = `
	CREATE TYPE mood AS ENUM ('sad', 'glad');
	CREATE TABLE items (id int PRIMARY KEY, owner int NOT NULL, title text, mood mood);
	ALTER TABLE items REPLICA IDENTITY FULL;
	CREATE TABLE journal (step int PRIMARY KEY)`

func onEachPostgres(t *testing.T, test func(t *testing.T, version int, pg *testserver.Postgres)) {
	for _, version := range testserver.PostgresVersions {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			t.Parallel()
			pg := testserver.StartPostgres(t, testserver.PostgresVersion(version))
			pg.Exec(t, migrationsSchema)
			test(t, version, pg)
		})
	}
}

// migrationActions adds "try", which runs SQL and gives the server's error, or null.
func migrationActions(t *testing.T, g *harness.Gateway, pg *testserver.Postgres) actions {
	do := gatewayActions(t, g, pg)
	conn := pg.Connect(t)
	do["try"] = func(sql string) any {
		_, err := conn.Exec(t.Context(), sql)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
			return refusal.Message
		}
		if err != nil {
			t.Fatalf("%s: %v", sql, err)
		}
		return nil
	}
	return do
}

// MIGRATION_ROUNDS sets how often each kind of migration is made, and SEED picks another story.
func TestLiveTablesEqualSelectThroughMigrations(t *testing.T) {
	onEachPostgres(t, func(t *testing.T, _ int, pg *testserver.Postgres) {
		g := harness.Start(t, harness.Args("--postgres", pg.URL(), "--tables", "items,journal"))
		runScript(t, "migrations.js", g, migrationActions(t, g, pg))
	})
}

// Postgres 18 carries the slot over, so nothing is lost. On Postgres 15 there is a gap.
func TestLiveTablesEqualSelectThroughAFailover(t *testing.T) {
	onEachPostgres(t, func(t *testing.T, version int, primary *testserver.Postgres) {
		keepsSlot := version >= 17
		standby := primary.StartStandby(t)
		if keepsSlot {
			primary.Exec(t, "ALTER SYSTEM SET synchronized_standby_slots = '"+testserver.StandbySlot+"'")
			primary.Exec(t, "SELECT pg_reload_conf()")
		}
		url := fmt.Sprintf("postgres://postgres@%s,%s/postgres?sslmode=disable&target_session_attrs=primary", primary.Addr(), standby.Addr())
		g := harness.Start(t, harness.Args("--postgres", url, "--tables", "items,journal"))
		do := migrationActions(t, g, primary)
		do["prepare-failover"] = func(string) any {
			if keepsSlot {
				awaitSyncedSlot(t, primary.Connect(t), standby.Connect(t))
			}
			return nil
		}
		do["failover"] = func(string) any {
			primary.Crash(t)
			standby.Promote(t)
			maps.Copy(do, migrationActions(t, g, standby))
			return nil
		}
		runScript(t, "migrations.js", g, do, "FAILOVER=1", fmt.Sprint("KEEPS_SLOT=", keepsSlot))
	})
}

// awaitSyncedSlot waits until the standby has a copy of the gateway's slot that would survive its promotion.
func awaitSyncedSlot(t *testing.T, primary, standby *pgx.Conn) {
	t.Helper()
	testserver.Eventually(t, func() error {
		if _, err := primary.Exec(t.Context(), "SELECT pg_log_standby_snapshot()"); err != nil {
			return err
		}
		if _, err := standby.Exec(t.Context(), "SELECT pg_sync_replication_slots()"); err != nil {
			return err
		}
		return standby.QueryRow(t.Context(), "SELECT FROM pg_replication_slots WHERE synced AND NOT temporary").Scan()
	})
}
