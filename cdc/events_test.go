package cdc

import (
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestEvents(t *testing.T) {
	onEachVersion(t,
		wholeEvent, defaultIdentity, fullIdentity, indexIdentity, keylessTable, quotedNames,
		unchangedValues, oversizedRows, generatedColumns, schemaChanges, partitions, partitionIdentities, partitionsWithOtherKeys,
		valuesEqualToJSONB, extensionTypesAreText, otherEncodings, compositeTypeChanges, coercion)
}

// noise is an SQL expression for about 100 KB of text that does not compress.
const noise = `(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 3200) i)`

func wholeEvent(f *fixture) {
	f.exec("CREATE TABLE todos (id int PRIMARY KEY, title text)", "ALTER TABLE todos REPLICA IDENTITY FULL", "INSERT INTO todos VALUES (1, 'a')")
	f.cfg.Tables = []string{"todos"}
	s, err := New("eu", f.cfg, f.maxEvent, slog.New(slog.DiscardHandler))
	f.must(err)
	f.Cleanup(s.Close)
	a := f.resume(s)

	f.exec("BEGIN; UPDATE todos SET title = 'b'")
	xid, before := value[uint32](f, "SELECT pg_current_xact_id()::xid"), value[string](f, "SELECT pg_current_wal_insert_lsn()::text")
	began := time.Now().Truncate(time.Microsecond)
	f.exec("COMMIT")
	e := a.next()[0]
	f.equal([]any{e.Kind, e.Format, e.Origin, e.Channel, e.Txn}, []any{event.Message, pubsub.JSON, "cdc.eu", "cdc.eu:public.todos", xid})
	match := regexp.MustCompile(`^(.*),"lsn":"([0-9A-F/]+)","xid":(\d+),"committed_at":"(.{19}\.\d{6}Z)"}$`).FindStringSubmatch(string(e.Data))
	if match == nil {
		f.Fatalf("data: %s", e.Data)
	}
	f.equal(match[1], `{"op":"update","schema":"public","table":"todos","key":{"id":1},"record":{"id":1,"title":"b"},`+
		`"old":{"id":1,"title":"a"},"changes":{"title":{"old":"a","new":"b"}}`)
	f.equal(match[3], fmt.Sprint(xid))
	f.equal(value[bool](f, "SELECT $1::text::pg_lsn BETWEEN $2::text::pg_lsn AND pg_current_wal_lsn()", match[2], before), true)
	if at, err := time.Parse(time.RFC3339, match[4]); err != nil || at.Before(began) || at.After(time.Now()) {
		f.Errorf("committed at %s, after %v", match[4], began)
	}
}

func defaultIdentity(f *fixture) {
	f.exec("CREATE TABLE t (a int, v text, b int, extra int, PRIMARY KEY (b, a) INCLUDE (extra))", "CREATE TABLE u (id int PRIMARY KEY)", "CREATE TABLE private (id int)")
	a := f.start("t", "u")
	f.exec("INSERT INTO t VALUES (1, 'x', 2)", "INSERT INTO private VALUES (1)", "BEGIN; INSERT INTO u VALUES (1); ROLLBACK",
		"BEGIN; UPDATE t SET v = NULL; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; UPDATE t SET a = 3; COMMIT", "DELETE FROM t", "TRUNCATE t, u, private")
	a.expect(
		"insert t {a:1,b:2},record:{a:1,v:x,b:2,extra:null}",
		"update t {a:1,b:2},record:{a:1,v:null,b:2,extra:null}",
		"update t {a:3,b:2},old_key:{a:1,b:2},record:{a:3,v:null,b:2,extra:null}",
		"delete t {a:3,b:2}",
		"truncate t", "truncate u")
}

func fullIdentity(f *fixture) {
	f.exec("CREATE TABLE t (id int, v text, extra int, PRIMARY KEY (id) INCLUDE (extra))", "ALTER TABLE t REPLICA IDENTITY FULL", "INSERT INTO t VALUES (1)")
	a := f.start("t")
	f.exec("UPDATE t SET v = ''", "UPDATE t SET v = v", "UPDATE t SET id = 2", "DELETE FROM t")
	a.expect(
		"update t {id:1},record:{id:1,v:,extra:null},old:{id:1,v:null,extra:null},changes:{v:{old:null,new:}}",
		"update t {id:1},record:{id:1,v:,extra:null},old:{id:1,v:,extra:null},changes:{}",
		"update t {id:2},old_key:{id:1},record:{id:2,v:,extra:null},old:{id:1,v:,extra:null},changes:{id:{old:1,new:2}}",
		"delete t {id:2},old:{id:2,v:,extra:null}")
}

func indexIdentity(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, owner int NOT NULL, v text)", "CREATE UNIQUE INDEX i ON t (owner, id)", "ALTER TABLE t REPLICA IDENTITY USING INDEX i")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1, 7)", "UPDATE t SET owner = 8", "DELETE FROM t")
	a.expect(
		"insert t {id:1,owner:7},record:{id:1,owner:7,v:null}",
		"update t {id:1,owner:8},old_key:{id:1,owner:7},record:{id:1,owner:8,v:null}",
		"delete t {id:1,owner:8}")
	f.equal(a.describe("public.t").Key, []string{"id", "owner"})
}

func keylessTable(f *fixture) {
	f.exec("CREATE TABLE t (a int, b int)", "ALTER TABLE t REPLICA IDENTITY FULL")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1)", "UPDATE t SET b = 2")
	a.expect(
		"insert t {a:1,b:null},record:{a:1,b:null}",
		"update t {a:1,b:2},old_key:{a:1,b:null},record:{a:1,b:2},old:{a:1,b:null},changes:{b:{old:null,new:2}}")
	f.equal(len(a.describe("public.t").Key), 0)
}

func quotedNames(f *fixture) {
	const name = `"a.b"."Odd ""T""; --*"`
	f.exec(`CREATE SCHEMA "a.b"`, `CREATE TABLE `+name+` ("I""d'\" int PRIMARY KEY)`)
	f.cfg.Publication, f.cfg.Slot = `it's "Ours", \`, "1st"
	a := f.start(name)
	f.exec(`INSERT INTO ` + name + ` VALUES (1)`)
	e := a.next()[0]
	f.equal(e.Channel, "cdc:"+name)
	data := parse[map[string]any](f, e.Data)
	f.equal([]any{data["schema"], data["table"], data["key"]}, []any{"a.b", `Odd "T"; --*`, map[string]any{`I"d'\`: 1.0}})
	rows, _ := a.snapshot(name)
	f.equal(rows, []string{`{"I\"d'\\":1}`})
}

func unchangedValues(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, n int, big text)", "INSERT INTO t VALUES (1, 0, "+noise+")",
		"CREATE TABLE k (id text PRIMARY KEY, n int)", "ALTER TABLE k ALTER id SET STORAGE EXTERNAL", "INSERT INTO k VALUES (left("+noise+", 2200), 0)")
	big := value[string](f, "SELECT big FROM t")
	a := f.start("t", "k")
	f.exec("UPDATE t SET n = 1", "UPDATE t SET id = 2", "ALTER TABLE t REPLICA IDENTITY FULL", "UPDATE t SET n = 2", "UPDATE k SET n = 1")
	a.expect(
		"update t {id:1},record:{id:1,n:1},unchanged:[big]",
		"update t {id:2},old_key:{id:1},record:{id:2,n:1},unchanged:[big]",
		fmt.Sprintf("update t {id:2},record:{id:2,n:2,big:%s},old:{id:2,n:1,big:%[1]s},changes:{n:{old:1,new:2}}", big),
		fmt.Sprintf("update k {id:%s},record:{id:%[1]s,n:1}", big[:2200]))
}

func oversizedRows(f *fixture) {
	f.exec("CREATE TABLE t (id text PRIMARY KEY, small text, medium text, large text)", "ALTER TABLE t REPLICA IDENTITY FULL")
	f.maxEvent = 1500
	id, medium := strings.Repeat("k", 250), strings.Repeat("m", 200)
	a := f.start("t")
	f.exec(fmt.Sprintf("INSERT INTO t VALUES ('%s', 's', '%s', %s)", id, medium, noise))
	rows, _ := a.snapshot("public.t")
	f.equal(rows, []string{fmt.Sprintf(`{"id":"%s","small":"s","medium":"%s"}`, id, medium)})
	f.exec("UPDATE t SET medium = upper(medium), large = NULL")
	a.expect(
		fmt.Sprintf("insert t {id:%s},record:{id:%[1]s,small:s,medium:%s},omitted:[large]", id, medium),
		fmt.Sprintf("update t {id:%s},record:{id:%[1]s,small:s,medium:%s,large:null},old:{id:%[1]s,small:s},changes:{},omitted_old:[medium,large]", id, strings.ToUpper(medium)))

	a.stop()
	f.maxEvent = 50
	f.exec("DELETE FROM t")
	f.start().expect("gap cdc:public.t upstream")
}

func generatedColumns(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED)")
	a := f.start("t")
	f.exec(a.describe("public.t").FullIdentity, "INSERT INTO t VALUES (1)")
	rows, _ := a.snapshot("public.t")
	f.exec("DELETE FROM t")
	if f.version < 18 {
		a.expect("insert t {id:1},record:{id:1},omitted:[twice]", "delete t {id:1},old:{id:1},omitted:[twice]")
		f.equal([]any{rows, a.describe("public.t").Columns[1].Omitted}, []any{[]string{`{"id":1}`}, true})
		return
	}
	a.expect("insert t {id:1},record:{id:1,twice:2}", "delete t {id:1},old:{id:1,twice:2}")
	f.equal([]any{rows, a.describe("public.t").Columns[1].Omitted}, []any{[]string{`{"id":1,"twice":2}`}, false})

	f.exec("ALTER TABLE t REPLICA IDENTITY DEFAULT, ADD thrice int GENERATED ALWAYS AS (id * 3) VIRTUAL", "INSERT INTO t VALUES (1)")
	rows, _ = a.snapshot("public.t")
	f.equal(rows, []string{`{"id":1,"twice":2}`})
	f.exec(a.describe("public.t").FullIdentity, "DELETE FROM t") // FULL would make the delete fail.
	a.expect("insert t {id:1},record:{id:1,twice:2},omitted:[thrice]", "delete t {id:1}")
}

func schemaChanges(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, a int)")
	a := f.start("t")
	a.stop()
	f.exec("INSERT INTO t VALUES (1, 1)",
		"ALTER TABLE t ADD b bool; INSERT INTO t VALUES (2, 2, true); ALTER TABLE t RENAME id TO no; INSERT INTO t VALUES (3, 3, false)",
		"ALTER TABLE t ALTER a TYPE int[] USING ARRAY[a], DROP b", "DELETE FROM t WHERE no = 1", "INSERT INTO t VALUES (4, '{4}')")
	f.start().expect(
		"gap cdc:public.t upstream", // USING gave the rows other values.
		"insert t {id:1},record:{id:1,a:1}",
		"insert t {id:2},record:{id:2,a:2,b:true}",
		"insert t {no:3},record:{no:3,a:3,b:false}",
		"delete t {no:1}",
		"insert t {no:4},record:{no:4,a:[4]}")
}

const partitioned = `
	CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
	CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
	CREATE TABLE mid PARTITION OF p FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id);
	CREATE TABLE p2 (v text, id int NOT NULL);
	ALTER TABLE mid ATTACH PARTITION p2 DEFAULT;`

func partitions(f *fixture) {
	f.exec(partitioned)
	a := f.start("public.*")
	f.exec("INSERT INTO p VALUES (1, 'a')", "INSERT INTO p2 VALUES ('b', 11)", "UPDATE p SET id = 12 WHERE id = 1")
	rows, _ := a.snapshot("public.p")
	f.equal(rows, []string{`{"id":11,"v":"b"}`, `{"id":12,"v":"a"}`})
	f.exec("TRUNCATE p", "CREATE TABLE p3 PARTITION OF p FOR VALUES FROM (20) TO (30)", "INSERT INTO p VALUES (21)")
	a.expect("insert p {id:1},record:{id:1,v:a}", "insert p {id:11},record:{id:11,v:b}",
		"delete p {id:1}", "insert p {id:12},record:{id:12,v:a}", "truncate p", "insert p {id:21},record:{id:21,v:null}")
	_, err := a.Describe(f.Context(), "public.p1")
	f.says(err, "its parent")

	// Postgres streams none of these.
	for _, sql := range []string{"TRUNCATE p1", "ALTER TABLE p DETACH PARTITION p3; CREATE SCHEMA attic; ALTER TABLE p3 SET SCHEMA attic",
		"ALTER TABLE p ATTACH PARTITION attic.p3 FOR VALUES FROM (20) TO (30)", "DROP TABLE p1",
		"CREATE TABLE p4 PARTITION OF p FOR VALUES FROM (30) TO (40); ALTER TABLE p4 SET UNLOGGED; ALTER TABLE p4 SET LOGGED"} {
		f.exec(sql)
		a.catchUp()
		a.expect("gap cdc:public.p upstream")
	}
}

func partitionIdentities(f *fixture) {
	f.exec(partitioned, "ALTER TABLE p REPLICA IDENTITY FULL", "ALTER TABLE p2 REPLICA IDENTITY FULL",
		"INSERT INTO p VALUES (1, 'a'), (2, 'a'), (3, NULL), (4, NULL), (11, 'b'), (12, 'b'), (13, NULL), (14, NULL)")
	a := f.start("p")
	f.exec("DELETE FROM p WHERE id = 1", "DELETE FROM p WHERE id = 11", "UPDATE p SET id = 5 WHERE id = 2", "DELETE FROM p WHERE id = 12")
	a.expect("delete p {id:1}", "delete p {id:11},old:{id:11,v:b}", "update p {id:5},old_key:{id:2},record:{id:5,v:a}", "delete p {id:12},old:{id:12,v:b}")

	info := a.describe("public.p")
	f.equal([]bool{info.Columns[0].Identity, info.Columns[1].Identity}, []bool{true, false})
	f.exec(info.FullIdentity, "ALTER TABLE p REPLICA IDENTITY DEFAULT")
	f.equal(a.describe("public.p").Columns[1].Identity, true)
	for _, id := range []int{3, 13, 4, 14} {
		f.exec(fmt.Sprint("DELETE FROM p WHERE id = ", id))
		a.expect(fmt.Sprintf("delete p {id:%d},old:{id:%[1]d,v:null}", id))
	}
}

func partitionsWithOtherKeys(f *fixture) {
	f.exec(`CREATE TABLE p (a int, b int) PARTITION BY LIST (a);
		CREATE TABLE p1 PARTITION OF p (PRIMARY KEY (a)) FOR VALUES IN (1);
		CREATE TABLE p2 PARTITION OF p (PRIMARY KEY (b)) FOR VALUES IN (2);
		INSERT INTO p VALUES (1, 1), (2, 2), (2, 3)`)
	f.cfg.Tables = []string{"p"}
	f.finds(f.source(), pubsub.Failure, "another key than the other partitions")
	f.exec("CREATE PUBLICATION ratatosk FOR TABLE p WITH (publish_via_partition_root)")
	a := f.start()
	f.exec("DELETE FROM p")
	a.expect("delete p {a:1}", "gap cdc:public.p upstream")
}
