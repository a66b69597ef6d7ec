package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

const someTodos = todos + "INSERT INTO todos (id, owner, title) VALUES (1, 1, 'a'), (2, 1, 'b'), (3, 2, 'c');"

func TestOnlyChangedRowsAreAGapToThoseWhoHoldNone(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, someTodos, "todos")
	live := openLiveTable(t, g, "todos", nil)
	live.awaitEqual(pg, "TABLE todos")
	readers := []*h.Socket{g.Subscribe("cdc:todos", nil), g.Subscribe("cdc:todos", obj{"group": "workers", "prefetch": 10})}

	pg.Exec(t, "ALTER TABLE todos RENAME id TO number; UPDATE todos SET title = 'x' WHERE number = 1; DELETE FROM todos WHERE number = 2")
	live.awaitEqual(pg, "TABLE todos")
	for _, reader := range readers {
		reader.Expect("Y_EVENT", "data.key", `{"number":1}`)
		reader.Expect("Y_EVENT", "data.op", "delete")
	}
	want.Equal(t, "the history's gap", g.Get(h.Path("cdc:todos", "messages")).Get("gap"), "false")

	pg.Exec(t, "ALTER TABLE todos ADD priority int DEFAULT 3")
	live.awaitEqual(pg, "TABLE todos")
	for _, reader := range readers {
		reader.Expect("Y_GAP", "reason", "upstream", "cause", "a column was added with values in it")
	}
}

func TestAMissingTableStopsNoOther(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, someTodos+"CREATE TABLE legacy (id int PRIMARY KEY)", "todos,legacy,tpyo")
	legacy := openLiveTable(t, g, "legacy", nil)
	legacy.awaitEqual(pg, "TABLE legacy")
	g.Stop()
	pg.Exec(t, "DROP TABLE legacy")
	g.Start()

	live := openLiveTable(t, g, "todos", nil)
	pg.Exec(t, "DELETE FROM todos WHERE id = 1")
	live.awaitEqual(pg, "TABLE todos")
	doctor, _ := h.Command(t, nil, "doctor", "--postgres", pg.URL(), "--tables", "todos,legacy,tpyo").CombinedOutput()
	for place, text := range map[string]string{"log": g.Output(), "status": string(g.Get("/v1/sources").Body), "doctor": string(doctor)} {
		if !strings.Contains(text, "public.legacy") || !strings.Contains(text, "public.tpyo") {
			t.Errorf("the %s does not name both tables: %s", place, text)
		}
	}

	g.Dial("", "").Refused("not_found", "cdc:legacy", obj{"snapshot": true})
	g.Dial("", "").Refused("not_found", "cdc:never_named", obj{"since": legacy.cursor})
	legacy.resume(g, "legacy")
	legacy.awaitWaiting("there is no table")
	pg.Exec(t, "CREATE TABLE legacy (name text PRIMARY KEY); INSERT INTO legacy VALUES ('back')")
	legacy.awaitEqual(pg, "TABLE legacy")
}

func TestALiveTableWaitsOutWhatWouldMakeItWrong(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, someTodos+"CREATE PUBLICATION ratatosk FOR TABLE todos")
		g := h.Start(t, h.Config("postgres: {default: {url: %q, publication: ratatosk}}", pg.URL()))
		live := openLiveTable(t, g, "todos", obj{"filter": obj{"owner": 1}})
		live.awaitEqual(pg, "SELECT * FROM todos WHERE owner = 1")
		for i, c := range []struct{ fault, cause, refusal, mend string }{
			{"CREATE TABLE heir () INHERITS (todos)", "inherit", "forbidden", "DROP TABLE heir"},
			{"ALTER PUBLICATION ratatosk SET (publish = 'insert, update')", "leaves out delete", "forbidden", "ALTER PUBLICATION ratatosk SET (publish = 'insert, update, delete, truncate')"},
			{"ALTER TABLE todos REPLICA IDENTITY DEFAULT", "REPLICA IDENTITY FULL", "replica_identity_required", "ALTER TABLE todos REPLICA IDENTITY FULL"},
			{"ALTER TABLE todos RENAME TO away", "there is no table", "not_found", "ALTER TABLE away RENAME TO todos"},
		} {
			pg.Exec(t, c.fault)
			live.awaitWaiting(c.cause)
			newcomer := g.Dial("", "")
			newcomer.Send(h.SubscribeFrame("cdc:todos", obj{"snapshot": true, "filter": obj{"owner": 1}}))
			answer := newcomer.Next()
			if answer.Type == "Y_CONNECTED" {
				answer = newcomer.Next()
			}
			want.Equal(t, "what a new subscription gets", answer.Code, c.refusal)
			pg.Exec(t, fmt.Sprintf("%s; DELETE FROM todos WHERE owner = 1; INSERT INTO todos (id, owner) VALUES (%d, 1)", c.mend, 10+i))
			live.awaitEqual(pg, "SELECT * FROM todos WHERE owner = 1")
		}
	})
}

func TestChangesThatEventsAloneWouldGetWrong(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, `
			CREATE TABLE cards (board int, id int, body text, PRIMARY KEY (board, id));
			ALTER TABLE cards ALTER body SET STORAGE EXTERNAL;
			INSERT INTO cards SELECT 1, n, repeat('x', 13000) FROM generate_series(1, 2) n;
			CREATE TABLE ranks (id int PRIMARY KEY DEFERRABLE, name text);
			ALTER TABLE ranks REPLICA IDENTITY FULL;
			INSERT INTO ranks VALUES (1, 'a'), (2, 'b'), (3, 'c');
			CREATE PUBLICATION ratatosk FOR TABLE cards WHERE (id > 1), ranks`)
		g := h.Start(t, h.Config("postgres: {default: {url: %q, publication: ratatosk}}", pg.URL()))
		board := openLiveTable(t, g, "cards", obj{"filter": obj{"board": 2}})
		cards := openLiveTable(t, g, "cards", nil)
		ranks := openLiveTable(t, g, "ranks", nil)
		for _, sql := range []string{
			"SELECT",
			"UPDATE cards SET board = 2 WHERE id = 2", // The row enters the client's filter without its body.
			"UPDATE cards SET id = 3 WHERE id = 1",    // This one enters the publication's.
			"UPDATE ranks SET id = id + 1",
			"UPDATE ranks SET id = 6 - id",
		} {
			pg.Exec(t, sql)
			board.awaitEqual(pg, "SELECT * FROM cards WHERE board = 2 AND id > 1")
			cards.awaitEqual(pg, "SELECT * FROM cards WHERE id > 1")
			ranks.awaitEqual(pg, "TABLE ranks")
		}
	})
}

func TestChangesFollowATableToItsNewName(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, `CREATE SCHEMA blue;
			CREATE TABLE blue.plain (id int PRIMARY KEY);
			CREATE TABLE blue.parted (id int PRIMARY KEY) PARTITION BY RANGE (id);
			CREATE TABLE blue.part PARTITION OF blue.parted DEFAULT`)
		g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "blue.*,green.*"))
		for i, c := range []struct{ rename, table string }{
			{"", "blue.parted"},
			{"ALTER TABLE blue.parted RENAME TO renamed", "blue.renamed"},
			{"", "blue.plain"},
			{"ALTER SCHEMA blue RENAME TO green", "green.plain"},
			{"", "green.renamed"},
		} {
			pg.Exec(t, c.rename)
			live := openLiveTable(t, g, c.table, nil)
			live.awaitEqual(pg, "TABLE "+c.table)
			pg.Exec(t, fmt.Sprintf("INSERT INTO %s VALUES (%d)", c.table, i))
			live.awaitEqual(pg, "TABLE "+c.table)
		}
	})
}

// Each migration is one transaction, so no poll can see a state in between.
func TestMigrationsThatLeaveLittleTrace(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, `CREATE SCHEMA attic;
			CREATE TABLE blue (id int PRIMARY KEY);
			INSERT INTO blue SELECT generate_series(1, 5);
			CREATE TABLE green (id int PRIMARY KEY);
			CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY RANGE (id);
			CREATE PUBLICATION ratatosk FOR TABLES IN SCHEMA public WITH (publish_via_partition_root)`)
		g := h.Start(t, h.Config("postgres: {default: {url: %q, publication: ratatosk}}", pg.URL()))
		live := map[string]*liveTable{}
		for _, name := range []string{"blue", "green", "parted"} {
			live[name] = openLiveTable(t, g, name, nil)
		}
		const swap = "ALTER TABLE blue RENAME TO t; ALTER TABLE green RENAME TO blue; ALTER TABLE t RENAME TO green;"
		for i, sql := range []string{
			"",
			swap + "INSERT INTO blue VALUES (77);" + swap,
			"ALTER TABLE blue SET SCHEMA attic; DELETE FROM attic.blue WHERE id = 1; ALTER TABLE attic.blue SET SCHEMA public",
			"ALTER TABLE blue SET UNLOGGED; DELETE FROM blue WHERE id = 2; ALTER TABLE blue SET LOGGED",
			`CREATE TABLE attic.branch (id int PRIMARY KEY) PARTITION BY RANGE (id);
			CREATE TABLE attic.leaf PARTITION OF attic.branch DEFAULT;
			INSERT INTO attic.branch VALUES (1);
			ALTER TABLE parted ATTACH PARTITION attic.branch DEFAULT`,
		} {
			pg.Exec(t, sql)
			pg.Exec(t, fmt.Sprintf("INSERT INTO blue VALUES (%d)", 100+i)) // The client must get this far, with all that came before.
			for name, table := range live {
				table.awaitEqual(pg, "TABLE "+name)
			}
		}

		plain := g.Subscribe("cdc:green", nil)
		pg.Exec(t, "TRUNCATE green")
		openLiveTable(t, g, "green", nil).awaitEqual(pg, "TABLE green")
		pg.Exec(t, "ALTER TABLE blue ADD polled bool")
		live["blue"].awaitEqual(pg, "TABLE blue")
		pg.Exec(t, "INSERT INTO green VALUES (1)")
		plain.Expect("Y_EVENT", "data.op", "truncate")
		plain.Expect("Y_EVENT", "data.op", "insert")
	})
}

func TestALockedTableHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, someTodos+"CREATE TABLE other (id int PRIMARY KEY)", "todos,other")
	migration := pg.Connect(t)
	want.Must(migration.Exec(t.Context(), "BEGIN; ALTER TABLE todos ADD done bool DEFAULT false"))
	var blocked []*liveTable
	for owner := range 40 {
		blocked = append(blocked, openLiveTable(t, g, "todos", obj{"filter": obj{"owner": owner}}))
	}
	openLiveTable(t, g, "other", nil).awaitEqual(pg, "TABLE other")
	for _, live := range blocked {
		live.awaitWaiting("is locked")
	}
	want.Must(migration.Exec(t.Context(), "COMMIT"))
	for owner, live := range blocked {
		live.awaitEqual(pg, fmt.Sprint("SELECT * FROM todos WHERE owner = ", owner))
	}
}

func TestARestoreIsNotDisturbed(t *testing.T) {
	t.Parallel()
	for tool, arguments := range map[string]struct{ dump, restore []string }{
		"pg_restore": {[]string{"--format=custom"}, []string{"--clean", "--exit-on-error"}},
		"psql":       {[]string{"--clean"}, []string{"--set=ON_ERROR_STOP=1", "--file"}},
	} {
		t.Run(tool, func(t *testing.T) {
			t.Parallel()
			// The check and the index make the restore last for several of the gateway's polls.
			pg, g := startTables(t, someTodos+`
				CREATE TABLE slow (id int);
				ALTER TABLE slow ADD CHECK (pg_sleep(id)::text = '');
				INSERT INTO slow VALUES (0);
				CREATE TABLE slower AS SELECT generate_series(1, 8) AS id;
				CREATE FUNCTION pause(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 FROM pg_catalog.pg_sleep(0.2)';
				CREATE INDEX ON slower (pause(id));
				UPDATE slow SET id = 2`, "todos")
			live := openLiveTable(t, g, "todos", nil)
			dump := filepath.Join(t.TempDir(), "dump")
			runTool := func(name string, args ...string) {
				t.Helper()
				if out, err := exec.Command(pg.Tool(t, name), append([]string{"--dbname", pg.URL()}, args...)...).CombinedOutput(); err != nil {
					t.Fatalf("%s: %v\n%s", name, err, out)
				}
			}
			runTool("pg_dump", append(arguments.dump, "--file", dump)...)
			pg.Exec(t, "DELETE FROM todos WHERE id < 3")
			live.awaitEqual(pg, "TABLE todos")

			runTool(tool, append(arguments.restore, dump)...)
			live.awaitEqual(pg, "TABLE todos")
			pg.Exec(t, "UPDATE todos SET title = 'after'")
			live.awaitEqual(pg, "TABLE todos")
		})
	}
}

func TestARestoreFromACopyOfTheDiskLosesTheSlot(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, someTodos+"CREATE TABLE ballast (n int)")
		g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "todos"))
		live := openLiveTable(t, g, "todos", nil)
		live.awaitEqual(pg, "TABLE todos")
		copyDir := func(from, to string) {
			t.Helper()
			want.NoError(t, os.RemoveAll(to))
			want.NoError(t, exec.Command("cp", "-a", from, to).Run())
		}
		backup := filepath.Join(t.TempDir(), "backup")
		pg.Stop(t)
		copyDir(pg.DataDir(), backup)
		pg.Start(t)
		pg.Exec(t, "UPDATE todos SET title = 'not in the copy'")
		live.awaitEqual(pg, "TABLE todos")
		want.Equal(t, "the gaps after an ordinary restart", len(live.gaps), 0)

		g.Stop()
		pg.Stop(t)
		copyDir(backup, pg.DataDir())
		pg.Start(t)
		pg.Exec(t, "INSERT INTO ballast SELECT generate_series(1, 50000)")
		g.Start()
		live.resume(g, "todos")
		live.awaitEqual(pg, "TABLE todos")
		want.Equal(t, "the first gap", live.gaps[0], "slot_lost")
	})
}

func TestCountingAsASynchronousStandbyIsWarnedOf(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos, "todos")
	pg.Exec(t, "ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)'")
	pg.Exec(t, "SELECT pg_reload_conf()")
	g.Await("/v1/sources", "sources.0.warnings.#", "1")
	for place, text := range map[string]string{"log": g.Output(), "status": string(g.Get("/v1/sources").Body)} {
		if !strings.Contains(text, "lost in a failover") {
			t.Errorf("the %s does not say what is at risk: %s", place, text)
		}
	}
}

// BenchmarkMigration adds a column under 2,000 live tables, and reports what their reloads cost the database.
func BenchmarkMigration(b *testing.B) {
	const clients = 2000
	for name, filterOf := range map[string]func(client int) obj{
		"identical": func(int) obj { return obj{"owner": 0} },
		"distinct":  func(client int) obj { return obj{"owner": client} },
	} {
		b.Run(name, func(b *testing.B) {
			pg := testserver.StartPostgres(b, testserver.PostgresSetting("log_statement", "all"))
			pg.Exec(b, todos+"INSERT INTO todos (id, owner) SELECT n, n % 2000 FROM generate_series(1, 100000) n; CREATE INDEX ON todos (owner); ANALYZE")
			g := h.Start(b, h.Args("--postgres", pg.URL(), "--tables", "todos"))
			var sockets []*h.Socket
			for client := range clients {
				sockets = append(sockets, g.Subscribe("cdc:todos", obj{"snapshot": true, "filter": filterOf(client)}))
			}
			awaitSynced(sockets)
			before := strings.Count(pg.Output(), "LOCK TABLE")
			for i := 0; b.Loop(); i++ {
				pg.Exec(b, fmt.Sprintf("ALTER TABLE todos ADD c%d int", i))
				awaitSynced(sockets)
			}
			b.ReportMetric(float64(strings.Count(pg.Output(), "LOCK TABLE")-before)/float64(b.N), "snapshots/op")
		})
	}
}

func awaitSynced(sockets []*h.Socket) {
	for _, s := range sockets {
		for f := s.Next(); f.Type != "Y_SYNCED"; {
			f = s.Next()
		}
	}
}
