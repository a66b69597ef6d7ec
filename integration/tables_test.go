package integration

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

const todos = `
CREATE TABLE todos (id int PRIMARY KEY, owner int, title text, secret text, due timestamptz);
ALTER TABLE todos REPLICA IDENTITY FULL;`

func startTables(t *testing.T, schema, tables string, options ...h.Option) (*testserver.Postgres, *h.Gateway) {
	t.Helper()
	pg := testserver.StartPostgres(t)
	pg.Exec(t, schema)
	return pg, h.Start(t, append(options, h.Args("--postgres", pg.URL(), "--tables", tables))...)
}

func scalar(t *testing.T, pg *testserver.Postgres, query string) (value string) {
	t.Helper()
	conn := pg.Connect(t)
	defer conn.Close(context.Background())
	if err := conn.QueryRow(t.Context(), "SELECT ("+query+")::text").Scan(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

func TestTableChangesReachAWebSocket(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos+`CREATE TABLE "Odd Name" (id int PRIMARY KEY, note text); CREATE TABLE private (id int PRIMARY KEY)`, `todos,Odd Name`)
	equal(t, "the slot", scalar(t, pg, "SELECT slot_name || temporary FROM pg_replication_slots"), "ratatoskfalse")
	s, all := g.Dial("", ""), g.Subscribe("cdc:public.*", nil)
	equal(t, "channel", s.Subscribe("cdc:todos", nil).Channel, "cdc:public.todos")
	contains(t, s.Refused("not_found", "cdc:private", nil).Message, "--tables")

	pg.Exec(t, `INSERT INTO todos (id, title) VALUES (1, 'a'); INSERT INTO "Odd Name" VALUES (1); UPDATE todos SET title = 'b', id = 2; DELETE FROM todos; TRUNCATE todos`)
	s.Expect("Y_EVENT", "data.op", "insert", "data.schema", "public", "data.table", "todos", "data.key", `{"id":1}`, "data.record.title", "a")
	s.Expect("Y_EVENT", "data.op", "update", "data.old_key", `{"id":1}`, "data.old.title", "a", "data.changes.title", `{"old":"a","new":"b"}`)
	s.Expect("Y_EVENT", "data.op", "delete", "data.key", `{"id":2}`)
	s.Expect("Y_EVENT", "data.op", "truncate")
	for _, topic := range []string{"cdc:public.todos", "cdc:public.Odd Name", "cdc:public.todos"} {
		all.Expect("Y_EVENT", "topic", topic)
	}
	equal(t, "history", g.Get(h.Path("cdc:todos", "messages")+"?ops=insert,delete").Get("messages.#.data.op"), `["insert","delete"]`)

	g.Stop()
	pg.Exec(t, `INSERT INTO todos (id) VALUES (3); ALTER TABLE todos ADD done bool; INSERT INTO todos (id, done) VALUES (4, true)`)
	g.Start()
	s = g.Subscribe("cdc:todos", obj{"since": "oldest", "ops": []string{"insert"}, "columns": []string{"done"}})
	for _, record := range []string{`{"id":1}`, `{"id":3}`, `{"id":4,"done":true}`} {
		s.Expect("Y_EVENT", "data.record", record)
	}
	g.Await("/v1/sources", `sources.#(adapter=="cdc").state`, "connected")
	contains(t, string(g.Get("/metrics").Body), `ratatosk_source_lag_bytes{adapter="cdc",namespace="default"}`)
}

func TestRecordsEqualToJSONB(t *testing.T) {
	t.Parallel()
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		pg.Exec(t, `
			CREATE TYPE spot AS (name text, at point);
			CREATE TABLE odd (id bigint PRIMARY KEY, n numeric, doc jsonb, at timestamptz, list text[], spot spot, big text, note text) PARTITION BY HASH (id);
			CREATE TABLE odd_part PARTITION OF odd FOR VALUES WITH (MODULUS 1, REMAINDER 0);
			ALTER DATABASE postgres SET DateStyle = 'German'; ALTER DATABASE postgres SET TimeZone = 'Asia/Kathmandu'`)
		g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "odd"))
		s := g.Subscribe("cdc:odd", nil)
		pg.Exec(t, `INSERT INTO odd VALUES (9007199254740995, 1.500, '{"a": [1e30, "<\n>"]}', '2026-03-01 01:02:03.4+01', ARRAY['"', NULL], ROW('a,b', '(1,2)'),
			(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 4000) n))`)
		conn := pg.Connect(t)
		must(conn.Exec(t.Context(), "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'"))
		for _, f := range []h.Frame{s.Expect("Y_EVENT", "data.table", "odd"), g.Subscribe("cdc:odd", obj{"snapshot": true}).Expect("Y_EVENT")} {
			var same bool
			must(0, conn.QueryRow(t.Context(), "SELECT to_jsonb(odd)::text = $1::text::jsonb::text FROM odd", f.Get("data.record")).Scan(&same))
			equal(t, f.Text, same, true)
		}

		pg.Exec(t, `UPDATE odd SET note = 'small'`)
		s.Expect("Y_EVENT", "data.record.big", "", "data.unchanged", `["big"]`)
		pg.Exec(t, `UPDATE odd SET big = repeat('x', 2000000)`)
		s.Expect("Y_EVENT", "data.record.big", "", "data.omitted", `["big"]`, "data.record.note", "small")
		g.Subscribe("cdc:odd", obj{"snapshot": true}).Expect("Y_EVENT", "data.record.big", "", "data.omitted", `["big"]`)
	})
}

func TestRowsEnterAndLeaveAGrant(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos+`INSERT INTO todos VALUES (1, 42, 'mine', 's'), (2, 7, 'theirs', 's')`, "todos", h.Keyed,
		h.Config(`auth: {rules: [{channel: "cdc:todos", allow: [subscribe, consume], filter: {owner: "{sub}"}, columns: [owner, title]}]}`))
	token := h.Token(obj{"sub": "42"})
	s, member := g.Dial(token, ""), g.Dial(token, "")
	member.Subscribe("cdc:todos", obj{"group": "g"})
	s.Subscribe("cdc:todos", obj{"snapshot": true})
	s.Expect("Y_EVENT", "cursor", "", "data", `{"op":"snapshot","schema":"public","table":"todos","key":{"id":1},"record":{"id":1,"owner":42,"title":"mine"}}`)
	synced := s.Expect("Y_SYNCED")

	pg.Exec(t, `
		UPDATE todos SET owner = 8, title = 'theirs still' WHERE id = 2;
		UPDATE todos SET owner = 42, title = 'handed over' WHERE id = 2;
		UPDATE todos SET title = 'edited', secret = 'classified' WHERE id = 2;
		UPDATE todos SET owner = 7, title = 'theirs now', id = 9 WHERE id = 1;
		DELETE FROM todos WHERE id = 9;
		DELETE FROM todos WHERE id = 2`)
	resumed := g.Dial(token, "")
	resumed.Subscribe("cdc:todos", obj{"snapshot": true, "since": synced.Cursor}) // It resumes, with no new snapshot.
	for _, s := range []*h.Socket{s, member, resumed} {
		for _, want := range [][]string{
			{"data.op", "insert", "data.record", `{"id":2,"owner":42,"title":"handed over"}`, "data.old", "", "data.changes", ""},
			{"data.op", "update", "data.changes", `{"title":{"old":"handed over","new":"edited"}}`},
			{"data.op", "delete", "data.key", `{"id":1}`, "data.record", "", "data.old.title", "mine"},
			{"data.op", "delete", "data.key", `{"id":2}`},
		} {
			lacks(t, s.Expect("Y_EVENT", want...).Text, "theirs", "secret", "classified")
		}
	}
	history := g.Do(200, req{Method: "GET", Path: h.Path("cdc:todos", "messages"), As: token})
	equal(t, "history", history.Get("messages.#.data.op"), `["insert","update","delete","delete"]`)

	s = g.Dial(token, "")
	for _, options := range []obj{{"filter": obj{"secret": "s"}}, {"filter": obj{"nothing": 1}}, {"columns": []string{"secret"}}, {"ignore": []string{"secret"}}} {
		s.Refused("forbidden", "cdc:todos", options)
	}
	s.Refused("forbidden", "cdc:public.*", nil)
	g.Dial(h.Token(obj{"sub": "42 OR true"}), "").Refused("invalid_filter", "cdc:todos", nil)
}

func TestTableFiltersAreTyped(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos+`CREATE TABLE plain (id int PRIMARY KEY, owner int)`, "todos,plain")
	s := g.Dial("", "")
	contains(t, s.Refused("invalid_filter", "cdc:todos", obj{"filter": obj{"onwer": 1}}).Message, "onwer", "owner")
	s.Refused("invalid_filter", "cdc:todos", obj{"filter": obj{"due": "soon"}})
	s.Refused("replica_identity_required", "cdc:plain", obj{"ignore": []string{"owner"}})
	_, fix, _ := strings.Cut(s.Refused("replica_identity_required", "cdc:plain", obj{"filter": obj{"owner": 1}}).Message, "run: ")
	pg.Exec(t, fix)
	s.Subscribe("cdc:plain", obj{"filter": obj{"owner": 1}})

	s.Subscribe("cdc:todos", obj{"filter": obj{"title": 5, "due": obj{"$gte": "2026-01-01 12:00+02"}}, "ignore": []string{"secret"}})
	pg.Exec(t, `
		INSERT INTO todos (id, title, due) VALUES (1, '5', '2026-01-01 09:59Z'), (2, '5', '2026-01-01 10:00Z'), (3, '6', '2027-01-01');
		UPDATE todos SET secret = 'x';
		UPDATE todos SET secret = 'y', owner = 1`)
	s.Expect("Y_EVENT", "data.op", "insert", "data.key.id", "2")
	s.Expect("Y_EVENT", "data.op", "update", "data.record.secret", "y")

	// A change that the filter can no longer judge is a gap, and never a row.
	pg.Exec(t, `INSERT INTO plain VALUES (1, 1); ALTER TABLE plain REPLICA IDENTITY DEFAULT; UPDATE plain SET owner = 2`)
	s.Expect("Y_EVENT", "channel", "cdc:public.plain")
	s.Expect("Y_GAP", "channel", "cdc:public.plain")
}

func TestAFilteredColumnChangesItsType(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos, "todos")
	hiding, indexed := g.Subscribe("cdc:todos", obj{"filter": obj{"owner": obj{"$ne": 9}}}), g.Subscribe("cdc:todos", obj{"filter": obj{"owner": 9}})
	member, table := g.Subscribe("cdc:todos", obj{"group": "g", "filter": obj{"owner": 9}}), g.Subscribe("cdc:todos", obj{"filter": obj{"owner": 9}, "snapshot": true})
	table.Expect("Y_SYNCED")
	pg.Exec(t, `ALTER TABLE todos ALTER owner TYPE text`)
	for id, want := range [][]string{{"Y_GAP", "Y_EVENT", "Y_SYNCED"}, {"Y_EVENT"}} { // A live table reads its filter again.
		pg.Exec(t, `INSERT INTO todos (id, owner) VALUES ($1, '9')`, id)
		for _, s := range []*h.Socket{hiding, indexed, member} {
			s.Expect("Y_GAP", "reason", "upstream")
		}
		for _, kind := range want {
			table.Expect(kind)
		}
	}
}

func TestALostSlotIsAGapAndAFreshSnapshot(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos, "todos")
	s := g.Subscribe("cdc:todos", obj{"snapshot": true})
	cursor := s.Expect("Y_SYNCED").Cursor
	g.Stop()
	pg.Exec(t, `SELECT pg_drop_replication_slot('ratatosk')`)
	pg.Exec(t, `INSERT INTO todos (id) VALUES (1)`)
	g.Start()
	s = g.Subscribe("cdc:todos", obj{"snapshot": true, "since": cursor})
	s.Expect("Y_GAP", "reason", "slot_lost")
	s.Expect("Y_EVENT", "data.op", "snapshot", "data.key.id", "1")
	s.Expect("Y_SYNCED")
	pg.Exec(t, `INSERT INTO todos (id) VALUES (2)`)
	s.Expect("Y_EVENT", "data.op", "insert", "data.key.id", "2")
	equal(t, "history's gap", g.Get(h.Path("cdc:todos", "messages")+"?since="+cursor).Get("gap"), "true")
}

func TestADatabaseThatIsDown(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, todos, "todos")
	s := g.Subscribe("cdc:todos", nil)
	pg.Stop(t) // The gateway does not hold a fast shutdown up.
	s.Expect("Y_DISCONNECTED", "reason", "upstream")
	late := g.Dial("", "channel=cdc:todos&snapshot=true")
	late.Expect("Y_DISCONNECTED", "reason", "upstream")
	g.Await("/v1/sources", `sources.#(adapter=="cdc").state`, "connecting")
	g.Get(h.Path("cdc:todos", "messages"))
	pg.Start(t)
	s.Expect("Y_CONNECTED")
	late.Expect("Y_CONNECTED")
	late.Expect("Y_SYNCED")
	pg.Exec(t, `INSERT INTO todos (id) VALUES (1)`)
	s.Expect("Y_EVENT", "data.key.id", "1") // The slot replays, so there is no gap.
	late.Expect("Y_EVENT", "data.key.id", "1")
}

func TestASlowClientHoldsNoTransaction(t *testing.T) {
	t.Parallel()
	const rows = 20_000
	pg, g := startTables(t, todos+fmt.Sprintf(`INSERT INTO todos (id, title) SELECT n, repeat('x', 1000) FROM generate_series(1, %d) n`, rows),
		"todos", h.Config("limits: {stall_timeout: 10m}"))
	s, events := g.Dial("", ""), g.Events("channel=cdc:todos&snapshot=true", "")
	partial := s.Subscribe("cdc:todos", obj{"snapshot": true}).Cursor
	s.Expect("Y_EVENT", "data.op", "snapshot")
	events.Expect("Y_CONNECTED")
	events.Expect("Y_EVENT", "data.op", "snapshot")
	pg.Exec(t, `TRUNCATE todos`) // It waits for every transaction that has read the table.
	for range rows - 1 {
		s.Expect("Y_EVENT", "data.op", "snapshot")
	}
	s.Expect("Y_SYNCED")
	s.Expect("Y_EVENT", "data.op", "truncate")

	// A client that was cut off within a snapshot cannot resume as if it had it all.
	events.Close()
	for _, s := range []*h.Stream{&g.Events("channel=cdc:todos&snapshot=true", events.LastID).Stream, &g.Dial("", "channel=cdc:todos&snapshot=true&since="+partial).Stream} {
		s.Expect("Y_CONNECTED")
		s.Expect("Y_GAP")
		s.Expect("Y_SYNCED")
	}
}

func TestACommitThatIsNotYetVisibleArrivesOnce(t *testing.T) {
	t.Parallel()
	pg := testserver.StartPostgres(t, testserver.PostgresSetting("synchronous_standby_names", "absent"), testserver.PostgresSetting("synchronous_commit", "local"))
	pg.Exec(t, todos)
	g := h.Start(t, h.Args("--postgres", pg.URL(), "--tables", "todos"))
	witness, waiter := g.Subscribe("cdc:todos", nil), pg.Connect(t)
	must(waiter.Exec(t.Context(), "SET synchronous_commit = on"))
	stuck := newCrowd(t)
	stuck.run(func(ctx context.Context) { _, _ = waiter.Exec(ctx, `INSERT INTO todos (id) VALUES (1)`) })
	witness.Expect("Y_EVENT", "data.key.id", "1")
	pg.Exec(t, `INSERT INTO todos (id) VALUES (2)`) // Later in the WAL, and visible sooner.
	witness.Expect("Y_EVENT", "data.key.id", "2")

	s := g.Subscribe("cdc:todos", obj{"snapshot": true})
	s.Expect("Y_EVENT", "data.op", "snapshot", "data.key.id", "2")
	s.Expect("Y_SYNCED")
	s.Expect("Y_EVENT", "data.op", "insert", "data.key.id", "1")
	pg.Exec(t, `SELECT pg_cancel_backend($1)`, waiter.PgConn().PID())
	pg.Exec(t, `INSERT INTO todos (id) VALUES (3)`)
	s.Expect("Y_EVENT", "data.key.id", "3")
}

func TestDoctorAndDetach(t *testing.T) {
	t.Parallel()
	pg := testserver.StartPostgres(t)
	pg.Exec(t, todos+`CREATE TABLE keyless (n int); CREATE ROLE reader LOGIN PASSWORD 'hunter2'`)
	pg.Exec(t, `CREATE DATABASE second`)
	reader := must(url.Parse(pg.URL()))
	reader.User = url.UserPassword("reader", "hunter2")
	status, output := command(t, nil, "doctor", "--postgres", reader.String(), "--tables", "todos,keyless")
	equal(t, "exit status", status, 1)
	contains(t, output, "REPLICATION", "REPLICA IDENTITY")
	lacks(t, output, "hunter2")

	second := must(pgx.Connect(t.Context(), pg.URLFor("postgres", "second")))
	defer second.Close(context.Background())
	must(second.Exec(t.Context(), todos+`CREATE PUBLICATION theirs FOR TABLE todos`))
	g := h.Start(t, h.Config(`
postgres:
  default: {url: %q, tables: [todos]}
  two: {url: %q, publication: theirs, slot: other}`, pg.SocketURL(), pg.URLFor("postgres", "second")))
	s := g.Subscribe("cdc.two:todos", nil)
	must(second.Exec(t.Context(), `INSERT INTO todos (id) VALUES (1)`))
	s.Expect("Y_EVENT", "channel", "cdc.two:public.todos")
	contains(t, g.Get("/v1/sources?check=true").Get("sources.0.findings"), "max_slot_wal_keep_size")
	status, output = command(t, nil, append([]string{"doctor"}, g.Args...)...)
	equal(t, "exit status: "+output, status, 0)

	g.Stop()
	status, output = command(t, nil, append([]string{"detach"}, g.Args...)...)
	equal(t, "exit status: "+output, status, 0)
	equal(t, "what is left", scalar(t, pg, "SELECT (SELECT count(*) FROM pg_replication_slots) + (SELECT count(*) FROM pg_publication)"), "0")
	must(second.Exec(t.Context(), `DROP PUBLICATION theirs`)) // It was not the gateway's to drop.
}
