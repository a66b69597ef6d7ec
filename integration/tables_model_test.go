package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

func onEachPostgres(t *testing.T, test func(*testing.T, *testserver.Postgres)) {
	for _, version := range []int{15, 18} {
		t.Run(strconv.Itoa(version), func(t *testing.T) {
			t.Parallel()
			test(t, testserver.StartPostgres(t, testserver.PostgresVersion(version)))
		})
	}
}

// applyFrames builds a client's map of rows. It fails at any frame that does not
// follow from the map so far, as one that is repeated or comes after a missed one does not.
func applyFrames(frames []h.Frame) (map[string]string, error) {
	rows := map[string]string{}
	for _, f := range frames {
		if f.Type == "Y_GAP" {
			clear(rows)
		}
		if f.Type != "Y_EVENT" {
			continue
		}
		op, key := f.Get("data.op"), f.Get("data.key.id")
		if op == "update" || op == "delete" {
			old := cmp.Or(f.Get("data.old_key.id"), key)
			if rows[old] != f.Get("data.old") {
				return nil, fmt.Errorf("the map has %q, and then came %s", rows[old], f.Text)
			}
			delete(rows, old)
		}
		if op != "delete" {
			if rows[key] != "" {
				return nil, fmt.Errorf("the map has %s, and then came %s", rows[key], f.Text)
			}
			rows[key] = f.Get("data.record")
		}
	}
	return rows, nil
}

// randomFilter returns a filter and the SQL that means the same.
func randomFilter(rng *rand.Rand, depth int) (obj, string) {
	n := rng.IntN(4)
	switch choice := rng.IntN(5 + 3*min(depth, 1)); choice {
	case 0:
		return obj{"owner": strconv.Itoa(n)}, fmt.Sprintf("owner IS NOT DISTINCT FROM %d", n)
	case 1:
		return obj{"owner": obj{"$in": []any{n, n + 1}}}, fmt.Sprintf("coalesce(owner IN (%d, %d), false)", n, n+1)
	case 2:
		return obj{"score": obj{"$gte": n * 20}}, fmt.Sprintf("score >= %d", n*20)
	case 3:
		return obj{"owner": nil}, "owner IS NULL"
	case 4:
		return obj{"id": obj{"$lt": n * 15}, "owner": obj{"$ne": n}}, fmt.Sprintf("(id < %d AND owner IS DISTINCT FROM %d)", n*15, n)
	case 5:
		filter, sql := randomFilter(rng, depth-1)
		return obj{"$not": filter}, "NOT (" + sql + ")"
	default:
		a, sqlA := randomFilter(rng, depth-1)
		b, sqlB := randomFilter(rng, depth-1)
		word := []string{"and", "or"}[choice-6]
		return obj{"$" + word: []obj{a, b}}, fmt.Sprintf("(%s %s %s)", sqlA, word, sqlB)
	}
}

func randomTransaction(ctx context.Context, conn *pgx.Conn, rng *rand.Rand) error {
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		for range 1 + rng.IntN(4) {
			id, owner := rng.IntN(60), []string{"0", "1", "2", "3", "NULL"}[rng.IntN(5)]
			statements := []string{
				fmt.Sprintf("INSERT INTO items VALUES (%d, %s, %d) ON CONFLICT DO NOTHING", id, owner, rng.IntN(80)),
				fmt.Sprintf("INSERT INTO items VALUES (%d, %s, 0) ON CONFLICT (id) DO UPDATE SET score = (items.score + 7) %% 80", id, owner),
				fmt.Sprintf("UPDATE items SET owner = %s WHERE id BETWEEN %d AND %[2]d + 2", owner, id),
				fmt.Sprintf("UPDATE items SET id = %d WHERE id = %d", rng.IntN(60), id),
				fmt.Sprintf("DELETE FROM items WHERE id = %d", id),
				fmt.Sprintf("SAVEPOINT s; DELETE FROM items WHERE id = %d; ROLLBACK TO s", id),
			}
			if _, err := tx.Exec(ctx, statements[rng.IntN(len(statements))]); err != nil {
				return err
			}
		}
		if rng.IntN(8) == 0 {
			return errors.New("rolled back on purpose")
		}
		return nil
	})
}

func TestEachClientsMapEqualsSelect(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, `CREATE TABLE items (id int PRIMARY KEY, owner int, score numeric); ALTER TABLE items REPLICA IDENTITY FULL`)
		g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "items"))
		var commits atomic.Int64
		writers, enough := newCrowd(t), atomic.Bool{}
		for w := range 4 {
			conn, rng := pg.Connect(t), random(w+1)
			must(conn.Exec(t.Context(), "SET deadlock_timeout = '10ms'; SET synchronous_commit = "+[]string{"on", "off"}[w%2]))
			writers.run(func(ctx context.Context) {
				for !enough.Load() && backoff.Sleep(ctx, time.Duration(rng.IntN(4))*time.Millisecond) { // Paced, so that clients keep up under the race detector.
					if randomTransaction(ctx, conn, rng) == nil { // Key clashes and deadlocks roll back too.
						commits.Add(1)
					}
				}
			})
		}
		clients, rng := map[*follower]string{}, random(0)
		for i := range 24 {
			filter, where := randomFilter(rng, 2)
			stay := []time.Duration{time.Hour, 2 * time.Second}[i%2]
			clients[follow(t, newCrowd(t), only(g), stay, "cdc:items", obj{"snapshot": true, "filter": filter})] = where
			before := commits.Load()
			until(t, "there are more commits", func() bool { return commits.Load() > before+20 })
		}
		enough.Store(true)
		writers.wg.Wait()

		for f, where := range clients {
			var want map[string]string
			must(0, json.Unmarshal([]byte(scalar(t, pg, "SELECT coalesce(json_object_agg(id, row_to_json(items)::text), '{}') FROM items WHERE "+where)), &want))
			testserver.Eventually(t, func() error {
				got, err := applyFrames(f.all())
				if err != nil {
					t.Fatalf("where %s: %v", where, err)
				}
				if !maps.Equal(got, want) || len(f.ofType("Y_SYNCED")) == 0 {
					return fmt.Errorf("where %s: the client has %v, and SELECT gives %v", where, got, want)
				}
				return nil
			})
		}
	})
}

func TestEveryChangeOnceAcrossCrashes(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		// Each transaction counts its client's row up, so the stream must count too. One in a hundred is large.
		const clients = 4
		pg.Exec(t, fmt.Sprintf(`
			CREATE TABLE counters (writer int PRIMARY KEY, n bigint);
			CREATE TABLE bulk (id bigserial PRIMARY KEY, pad text);
			INSERT INTO counters SELECT n, 0 FROM generate_series(-1, %d) n`, clients-1))
		script := h.WriteFile(t, "script.sql", []byte(`\set large random(1, 100)
BEGIN;
UPDATE counters SET n = n + 1 WHERE writer = :client_id;
INSERT INTO bulk (pad) SELECT repeat('x', 500) FROM generate_series(1, CASE WHEN :large = 1 THEN 1500 ELSE 1 END);
COMMIT;`))
		g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "counters,bulk"))
		counters, bulk := follow(t, newCrowd(t), only(g), time.Hour, "cdc:counters", nil), follow(t, newCrowd(t), only(g), time.Hour, "cdc:bulk", obj{"columns": []string{"id"}})
		bench := func() *testserver.Process {
			return testserver.Start(t, exec.Command(pg.Tool(t, "pgbench"), "-n", "-f", script, "-c", strconv.Itoa(clients), "-R", "50", "-T", "900", "--random-seed", "1", pg.URL()))
		}
		load, rng := bench(), random(0)
		for kill := range 20 {
			before := counters.count() + rng.IntN(20)
			until(t, "more changes have come", func() bool { return counters.count() > before })
			if kill%7 == 3 {
				[]func(testing.TB){pg.Crash, pg.Stop}[kill%2](t)
				load.Kill()
				pg.Start(t)
				load = bench()
				before := counters.count()
				until(t, "changes come again", func() bool { return counters.count() > before+20 })
			}
			g.Kill()
			g.Start()
		}
		load.Kill()
		pg.Exec(t, `BEGIN; LOCK counters, bulk; UPDATE counters SET n = 1 WHERE writer = -1; INSERT INTO bulk VALUES (-1); COMMIT`)
		counters.awaitLast(t, `"writer":-1`)
		bulk.awaitLast(t, `"id":-1`)

		var committed []int64
		must(0, json.Unmarshal([]byte(scalar(t, pg, "SELECT json_agg(n ORDER BY writer) FROM counters WHERE writer >= 0")), &committed))
		if err := checkPromise(counters.all(), "data.record", committed, false); err != nil {
			t.Fatal(err)
		}
		seen := map[string]bool{}
		for _, e := range bulk.ofType("Y_EVENT") {
			seen[e.Get("data.key.id")] = true
		}
		equal(t, "rows that came", strconv.Itoa(bulk.count()), scalar(t, pg, "SELECT count(*) FROM bulk"))
		equal(t, "distinct rows", len(seen), bulk.count())
	})
}
