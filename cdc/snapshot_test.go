package cdc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestSnapshots(t *testing.T) {
	onEachVersion(t, seamUnderWriters, stuckCommit, asynchronousCommit, truncateBeforeLock, gapsAndSeams,
		equalValues, publicationFilters, inheritance, boundedSnapshots)
}

// replay applies to a snapshot the events that its seam says it lacks, as a client
// would. It fails on any change that the rows already have, or are not ready for.
func (f *fixture) replay(records []string, seam table.Seam) []string {
	f.Helper()
	rows := make(map[string]string)
	for _, record := range records {
		rows[fmt.Sprintf(`{"id":%d}`, parse[struct{ ID int }](f, []byte(record)).ID)] = record
	}
	for _, e := range f.log.all() {
		if e.Pos <= seam.Cut && (e.Pos <= seam.From || !slices.Contains(seam.Late, e.Txn)) {
			continue
		}
		b := parse[body](f, e.Data)
		was := string(b.Key)
		if b.OldKey != nil {
			was = string(b.OldKey)
		}
		if rows[was] != string(b.Old) {
			f.Fatalf("seam %+v: at %d the row is %q, and the event %s", seam, e.Pos, rows[was], e.Data)
		}
		if delete(rows, was); b.Op != "delete" {
			rows[string(b.Key)] = string(b.Record)
		}
	}
	return slices.Sorted(maps.Values(rows))
}

func (f *fixture) selectAll() []string {
	return value[[]string](f, `SELECT ARRAY(SELECT row_to_json(t)::text FROM t ORDER BY 1)`)
}

func seamUnderWriters(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, n int)", "ALTER TABLE t REPLICA IDENTITY FULL", "INSERT INTO t SELECT generate_series(0, 39, 2), 0")
	a := f.start("t")

	var writers errgroup.Group
	var taken atomic.Int32
	const snapshots = 40
	for seed := range uint64(4) {
		conn, random := f.other(), rand.New(rand.NewPCG(seed, 7))
		f.execOn(conn, fmt.Sprintf("SET deadlock_timeout = '5ms'; SET synchronous_commit = %v", seed%2 == 0))
		writers.Go(func() error {
			for n := 0; taken.Load() < snapshots && n < 1500; n++ {
				sql := "BEGIN;"
				for range 1 + random.IntN(3) {
					sql += fmt.Sprintf([]string{
						"INSERT INTO t VALUES (%d, %d) ON CONFLICT (id) DO UPDATE SET n = t.n + 1;",
						"UPDATE t SET n = n + 1 WHERE id IN (%d, %d);",
						"UPDATE t SET id = %d WHERE id = %d;",
						"DELETE FROM t WHERE id = %d AND n > %d / 8;",
					}[random.IntN(4)], random.IntN(40), random.IntN(40))
				}
				_, err := conn.Exec(f.Context(), sql+[]string{"COMMIT", "COMMIT", "COMMIT", "ROLLBACK"}[random.IntN(4)])
				if state := sqlState(err); state == "23505" || state == "40P01" { // A taken key, or a deadlock.
					_, err = conn.Exec(f.Context(), "ROLLBACK")
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	records, seams := make([][]string, snapshots), make([]table.Seam, snapshots)
	var readers errgroup.Group
	readers.SetLimit(maxSnapshots + 2)
	for i := range snapshots {
		readers.Go(func() (err error) {
			defer taken.Add(1)
			records[i], seams[i], err = a.trySnapshot(table.Query{Table: "public.t"})
			return err
		})
	}
	f.must(errors.Join(readers.Wait(), writers.Wait()))
	a.catchUp()

	want, cuts := f.selectAll(), make(map[event.Position]bool)
	for i, seam := range seams {
		f.equal(f.replay(records[i], seam), want)
		cuts[seam.Cut] = true
	}
	if len(cuts) < 3 {
		f.Errorf("the snapshots met the log in only %d places", len(cuts))
	}
}

// stick commits sql so that it is in the WAL, and invisible until the returned function is called.
func (f *fixture) stick(sql string) (release func()) {
	f.exec("SET synchronous_commit = local")
	f.set("synchronous_standby_names", "missing")
	const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	conn := f.other()
	var done sync.WaitGroup
	commit := func(sql string) (stuck bool) {
		var returned atomic.Bool
		done.Go(func() {
			if _, err := conn.Exec(context.Background(), sql); err != nil {
				f.Error(err)
			}
			returned.Store(true)
		})
		f.eventually("the commit waits or returns", func() bool {
			stuck = value[bool](f, "SELECT count(*) > 0 "+waiting)
			return stuck || returned.Load()
		})
		return stuck
	}
	release = func() {
		f.exec("SELECT pg_cancel_backend(pid) " + waiting)
		done.Wait()
	}
	f.Cleanup(release)
	// The setting takes hold only once the checkpointer has read it.
	f.eventually("commits wait for the standby", func() bool { return commit("SELECT pg_logical_emit_message(true, '', '')") })
	release()
	f.equal(commit(sql), true)
	return release
}

func stuckCommit(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1)")
	release := f.stick("INSERT INTO t VALUES (2)")
	stuck := a.next()[1]

	records, seam := a.snapshot("public.t")
	f.equal([]any{records, seam.Late}, []any{[]string{`{"id":1}`}, []uint32(nil)})
	f.equal(f.replay(records, seam), []string{`{"id":1}`, `{"id":2}`})

	f.exec("INSERT INTO t VALUES (3)")
	all := []string{`{"id":1}`, `{"id":2}`, `{"id":3}`}
	for range 3 { // It stays stuck across restarts.
		records, seam = a.snapshot("public.t")
		f.equal([]any{records, seam.Late}, []any{[]string{`{"id":1}`, `{"id":3}`}, []uint32{stuck.Txn}})
		f.equal(f.replay(records, seam), all)
		a.stop()
		a = f.start()
	}

	release()
	records, seam = a.snapshot("public.t")
	f.equal([]any{records, seam}, []any{all, table.Seam{Cut: f.log.End()}})
	f.eventually("the checkpoint has no invisible transaction", func() bool {
		cp, _ := parseCheckpoint(f.log.Checkpoint())
		return cp.Invisible == nil
	})
}

func asynchronousCommit(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)")
	f.set("wal_writer_delay", "10s")
	a := f.start("t")
	f.exec("SET synchronous_commit = off")
	for id := range 5 {
		f.exec(fmt.Sprintf("INSERT INTO t VALUES (%d)", id))
		records, seam := a.snapshot("public.t")
		f.equal([]any{len(records), len(f.log.all()), seam.Cut}, []any{id + 1, id + 1, f.log.End()})
	}
}

func truncateBeforeLock(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)", "INSERT INTO t VALUES (1)")
	a := f.start("t")
	conn := f.other()
	f.execOn(conn, "BEGIN; TRUNCATE t; INSERT INTO t VALUES (2)")
	f.equal(a.describe("public.t").Key, []string{"id"}) // The lock holds up nothing but snapshots.
	a.expect()

	var records []string
	var seam table.Seam
	var g errgroup.Group
	g.Go(func() (err error) {
		records, seam, err = a.trySnapshot(table.Query{Table: "public.t"})
		return err
	})
	f.until("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted")
	f.execOn(conn, "COMMIT")
	f.must(g.Wait())
	a.expect("truncate t", inserted(2))
	f.equal([]any{records, seam}, []any{[]string{`{"id":2}`}, table.Seam{Cut: f.log.End()}})
}

func gapsAndSeams(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)")
	a := f.start("t")
	f.stick("INSERT INTO t VALUES (1)")
	stuck := a.next()[0]
	c := a.current.Load()
	visibleUpTo, before := c.bounds()
	now, err := readMoment(f.Context(), a.pool)
	f.must(err)

	out := batcher{queue: c.queue}
	marker := a.marker(allTables, tableReplaced)
	marker.Reason = event.SlotLost
	f.must(out.add(f.Context(), marker, progress{}))
	f.must(out.flush(f.Context()))
	a.expect(slotLost)
	_, err = c.findSeam(f.Context(), "public.t", now, visibleUpTo, before)
	f.equal(err, errOvertaken)

	_, seam := a.snapshot("public.t")
	f.equal(seam, table.Seam{Cut: f.log.End(), From: stuck.Pos - 1, Late: []uint32{stuck.Txn}})
}

func equalValues(f *fixture) {
	f.exec(`CREATE DOMAIN small AS int2 CHECK (VALUE > 0);
		CREATE TABLE t (id small PRIMARY KEY, s varchar(3), n numeric, u uuid, b bool, d date);
		INSERT INTO t VALUES (1, 'a''b', 1.50, '0f8fad5b-d9cb-469f-a165-70867728950e', true, '2020-01-01'), (2, '', 2, NULL, false, NULL), (3, 'c', 2, NULL, NULL, NULL)`)
	a := f.start("t")
	type equal = map[string][]string
	for _, c := range []struct {
		equal equal
		want  []int
	}{
		{equal{"id": {"1", "3", "-99999999999"}}, []int{1, 3}},
		{equal{"s": {"a'b", "", "') OR true --"}}, []int{1, 2}},
		{equal{"n": {"1.5"}}, []int{1}},
		{equal{"u": {"0F8FAD5B-D9CB-469F-A165-70867728950E"}}, []int{1}},
		{equal{"b": {"false"}, "n": {"2"}}, []int{2}},
		// What Postgres might refuse is left to the caller.
		{equal{"id": {"1", "1.5"}, "s": {"\x00"}, "n": {"1e999999"}, "u": {"x"}, "b": {"maybe"}, "d": {"never"}, "nope": {"1"}}, []int{1, 2, 3}},
	} {
		records, _, err := a.trySnapshot(table.Query{Table: "public.t", Equal: c.equal})
		f.must(err)
		var ids []int
		for _, record := range records {
			ids = append(ids, parse[struct{ ID int }](f, []byte(record)).ID)
		}
		f.equal(ids, c.want)
	}
}

func publicationFilters(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, v text, secret text)", "CREATE PUBLICATION ratatosk FOR TABLE t (id, v) WHERE (id > 1 OR id < 0)")
	a := f.start()
	f.exec("INSERT INTO t VALUES (1, 'a', 's'), (2, 'b', 's')")
	a.expect("insert t {id:2},record:{id:2,v:b}")
	records, _ := a.snapshot("public.t")
	f.equal(records, []string{`{"id":2,"v":"b"}`})
	records, _, err := a.trySnapshot(table.Query{Table: "public.t", Equal: map[string][]string{"v": {"a"}}})
	f.equal([]any{len(records), err, len(a.describe("public.t").Columns)}, []any{0, nil, 2})
}

func inheritance(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)", "CREATE TABLE heir () INHERITS (t)")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1)", "INSERT INTO heir VALUES (2)", "UPDATE heir SET id = 3")
	a.expect(inserted(1))
	_, _, err := a.trySnapshot(table.Query{Table: "public.t"})
	f.equal(pubsub.CodeOf(err), pubsub.Forbidden)
	f.says(err, "inherit")
	for _, name := range []string{"public.heir", "public.nothing", "nowhere.t"} {
		_, _, err := a.trySnapshot(table.Query{Table: name})
		f.equal(pubsub.CodeOf(err), pubsub.NotFound)
	}
}

func boundedSnapshots(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY)", "INSERT INTO t SELECT generate_series(1, 20000)")
	a := f.start("t")
	q := table.Query{Table: "public.t"}
	_, err := a.Snapshot(f.Context(), q, func([]byte) error { return pgx.ErrTooManyRows })
	f.equal(err, pgx.ErrTooManyRows)

	var reading atomic.Int32
	var wg sync.WaitGroup
	for range 5 * maxSnapshots {
		wg.Go(func() {
			_, err := a.Snapshot(f.Context(), q, func([]byte) error {
				reading.Add(1)
				<-a.done
				return errCrash
			})
			if !errors.Is(err, errNotLive) {
				f.Errorf("Snapshot: %v", err)
			}
		})
	}
	f.eventually("snapshots run", func() bool { return reading.Load() >= maxSnapshots })
	f.exec("INSERT INTO t VALUES (0)") // The stream and lookups have connections left.
	a.expect(inserted(0))
	a.describe("public.t")
	f.equal(reading.Load(), int32(maxSnapshots))
	a.stop()
	wg.Wait()
	_, _, err = a.trySnapshot(q)
	f.equal(pubsub.CodeOf(err), pubsub.Unavailable)
}
