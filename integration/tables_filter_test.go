package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

const filterTypes = `
CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE EXTENSION cube;
CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);
CREATE DOMAIN email AS citext; CREATE DOMAIN code AS char(3); CREATE DOMAIN tags AS text[];
CREATE TYPE mood AS ENUM ('sad', 'happy'); ALTER TYPE mood ADD VALUE 'ok' BEFORE 'happy';
CREATE TYPE visit AS (day date, n numeric, c char(2)); CREATE TYPE person AS (mail citext, mood mood);`

// The operators that a type answers. It must refuse all others.
const (
	equalities  = "$eq $ne $in "
	comparisons = equalities + "$gt $gte $lt $lte "
	containment = equalities + "$contains "
)

var sqlOperators = map[string]string{"$eq": "=", "$ne": "IS DISTINCT FROM", "$in": "=", "$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<=", "$contains": "@>"}

// A typedColumn is a column v, with values that serve both as its rows and as operands.
type typedColumn struct {
	sqlType, answers string
	values           string // in Postgres's text form, with | between them
}

var typedColumns = []typedColumn{
	{"citext", comparisons, "ann@example.com|Ann@Example.COM|É|é|_"},
	{"email", comparisons, "ann|ANN|Bob"},
	{"text", comparisons, "a|B|é||😀|ｚ"},
	{`text COLLATE "und-x-icu"`, equalities, "a|B"},
	{"text COLLATE ucs_basic", comparisons, "a|B"},
	{"text COLLATE caseless", "", "a|A"},
	{"code", comparisons, "a|a  |a\t|ab"},
	{"bpchar", comparisons, "a|a  |a\t"},
	{`"char"`, comparisons, `a|\303|~|\`},
	{"mood", comparisons, "sad|ok|happy"},
	{"boolean", comparisons, "true|f"},
	{"date", comparisons, "2020-01-01|0044-03-15 BC|0100-01-01 BC|10000-01-01|infinity|-infinity"},
	{"timestamp", comparisons, "2020-01-01|2020-01-01 00:00:00.5|2020-01-01 00:00:00.25|2020-01-01 BC|12020-01-01|-infinity"},
	{"timestamptz", comparisons, "2020-01-01 01:00+01|2020-01-01 00:00:00.5Z|0001-01-01 00:00Z BC|12020-01-01 00:00Z|infinity"},
	{"time", comparisons, "10:00|10:00:00.5|10:00:00.25|24:00"},
	{"timetz", comparisons, "10:00+02|08:00Z|09:00:00.5+05:30|23:00-11|00:00+01:02:03"},
	{"interval", comparisons, "1 day|24 hours|1 year -1 mon|330 days|-1 day +00:00:00.5|-0.25 s|178000000 years"},
	{"numeric", comparisons, "1.0|1|-5|NaN|Infinity|-Infinity"},
	{"real", comparisons, "0.1|0.100000001|16777217|-0|NaN|inf"},
	{"float8", comparisons, "1e23|0.1|0.10000000000000000001|NaN|-inf"},
	{"money", comparisons, "9|1000.5|-3|-20"},
	{"inet", comparisons, "10.0.0.9|10.0.0.10/32|10.0.0.200/8|9.0.0.0/24|::1|::ffff:1.2.3.4"},
	{"cidr", comparisons, "10.0.0.0/8|10.0.0.0/16|9.0.0.0/8"},
	{"macaddr", comparisons, "08:00:2B:01:02:03|0800.2b01.02a0"},
	{"bytea", comparisons, `a|\x00|\xff|`},
	{"uuid", comparisons, "A0000000-0000-0000-0000-000000000000|{90000000000000000000000000000000}"},
	{"varbit", comparisons, "1|10|011111111|"},
	{"oid", comparisons, "9|10"},
	{"pg_lsn", comparisons, "9/0|10/0|9/A0"},
	{"int4range", equalities, "[1,2]|[1,3)|empty"},
	{"numrange", equalities, "[1.0,20)|[1,20.00)|[1,2)"},
	{"tstzmultirange", equalities, "{[2020-01-01 01:00+01,)}|{}"},
	{"tsvector", equalities, "a b|b a|c"},
	{"hstore", equalities, "a=>1,b=>2|b=>2,a=>1|a=>2"},
	{"ltree", equalities, "a.b|a"},
	{"regclass", equalities, "pg_class|pg_catalog.pg_class|pg_type"},
	{"tid", equalities, "(0,1)|(0,10)"},
	{"cube", "", "(1)"},
	{"box", "", "(0,0),(1,1)"},
	{"text[]", containment, "{a}|{a,b}|{}|{a,NULL}|{{a,b},{c,d}}"},
	{"tags", containment, "{a}|{b,a}"},
	{"citext[]", containment, "{a}|{A}|{b,A}"},
	{"char(2)[]", containment, `{a}|{"a ",b}`},
	{"mood[]", containment, "{ok}|{sad,ok}"},
	{"jsonb[]", equalities, `{1}|{"[1]"}`},
	{"interval[]", containment, "{1 day}|{24:00,1:00}"},
	{"text[] COLLATE caseless", "", "{a}"},
	{"visit", equalities, "(2020-01-01,1.0,a)|(2020-01-01,1,a )|(,2,)"},
	{"visit[]", containment, `{"(2020-01-01,1,a)","(,2,)"}|{"(,2,)"}`},
	{"person", "", "(a,ok)"},
	{"jsonb", containment, `"a"|["a",1]|[1.0]|[["a"]]|{"a":[1,2],"b":null}|{"a":[2]}|{"a":1}|[]`},
}

// A filterTrial compares the gateway's answers with those of one database.
type filterTrial struct {
	*testing.T
	g    *h.Gateway
	conn *pgx.Conn
}

func TestAFilterGivesPostgresAnswerOrIsRefused(t *testing.T) {
	t.Parallel()
	const names = "ÉİΑΣ|éiασ|éi̇ας|K|\u212a"
	databases := []struct {
		locale  string
		columns []typedColumn
	}{
		{"", typedColumns},
		{"LOCALE 'C.utf8'", []typedColumn{{"citext", comparisons, names}}},
		{"LOCALE_PROVIDER icu ICU_LOCALE 'en'", []typedColumn{{"citext", equalities, names}, {"text", equalities, "a|B"}, {`text COLLATE "C"`, comparisons, "a|B"}}},
		{"LOCALE_PROVIDER icu ICU_LOCALE 'tr'", []typedColumn{{"citext", "", "I"}}},
	}
	onEachPostgres(t, func(t *testing.T, pg *testserver.Postgres) {
		for i, d := range databases {
			name := fmt.Sprint("db", i)
			pg.Exec(t, "CREATE DATABASE "+name+" TEMPLATE template0 "+d.locale)
			conn := must(pgx.Connect(t.Context(), pg.URLFor("postgres", name)))
			must(conn.Exec(t.Context(), filterTypes))
			for n, c := range d.columns {
				must(conn.Exec(t.Context(), fmt.Sprintf("CREATE TABLE t%[1]d (id serial PRIMARY KEY, v %[2]s); ALTER TABLE t%[1]d REPLICA IDENTITY FULL", n, c.sqlType)))
			}
			g := h.Start(t, h.Config(`postgres: {default: {url: %q, tables: [public.*], slot: %s}}`, pg.URLFor("postgres", name), name))
			for n, c := range d.columns {
				filterTrial{t, g, conn}.run(n, c)
			}
			g.Stop()
			must(0, conn.Close(t.Context()))
		}
	})
}

func sqlLiteral(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// A question is one filter, and the condition that means the same in SQL.
type question struct {
	name, where string
	filter      obj
	isLive      bool // it is asked of a live table too, and not only of the history
	live        *h.Socket
	want        string
}

// questions checks that table n refuses what it should, and returns what to ask of it. The history is asked about every
// value, with the operators that settle equality, order and containment. A live table is asked with $eq and two seeded operators.
func (f filterTrial) questions(n int, c typedColumn, values []string) (questions []*question) {
	rng := random(n)
	answered := strings.Fields(c.answers)
	live := map[string]bool{"$eq": true}
	for range min(2, len(answered)) {
		live[answered[rng.IntN(len(answered))]] = true
	}
	s := f.g.Dial("", "")
	defer s.Close()
	for _, op := range slices.Sorted(maps.Keys(sqlOperators)) {
		if !slices.Contains(answered, op) {
			s.Send(h.SubscribeFrame(fmt.Sprint("cdc:t", n), obj{"filter": f.filter(c, op, values[0])}))
			equal(f, "the refusal of "+op+" on "+c.sqlType, s.Next().Code, "invalid_filter")
			continue
		}
		chosen := rng.IntN(len(values))
		for i, value := range values {
			isLive := live[op] && i == chosen
			if isLive || op == "$eq" || op == "$lt" || op == "$contains" {
				filter := f.filter(c, op, value)
				where := "v " + sqlOperators[op] + " " + sqlLiteral(value) + c.cast()
				questions = append(questions, &question{name: jsonOf(filter) + " on " + c.sqlType, where: where, filter: filter, isLive: isLive})
			}
		}
	}
	return questions
}

// run inserts the values twice: once before the snapshots, and once after them.
func (f filterTrial) run(n int, c typedColumn) {
	name := fmt.Sprint("t", n)
	values := strings.Split(c.values, "|")
	insert := "INSERT INTO " + name + " (v) VALUES (NULL)"
	for _, value := range values {
		insert += ", (" + sqlLiteral(value) + ")"
	}
	questions := f.questions(n, c, values)
	if len(questions) == 0 {
		return
	}
	must(f.conn.Exec(f.Context(), insert))
	for _, q := range questions {
		if q.isLive {
			q.live = f.g.Subscribe("cdc:"+name, obj{"filter": q.filter, "snapshot": true})
			defer q.live.Close()
			equal(f, "the snapshot of "+q.name, idsUntil(q.live, "type", "Y_SYNCED"), f.ids(name, q.where))
		}
	}

	all := f.g.Subscribe("cdc:"+name, obj{"since": "oldest"})
	defer all.Close()
	must(f.conn.Exec(f.Context(), insert))
	for _, q := range questions {
		q.want = f.ids(name, q.where)
	}
	must(f.conn.Exec(f.Context(), "TRUNCATE "+name))
	idsUntil(all, "data.op", "truncate")
	for _, q := range questions {
		history := f.g.Get(h.Path("cdc:"+name, "messages") + "?ops=insert&filter=" + url.QueryEscape(jsonOf(q.filter)))
		equal(f, "the history of "+q.name, history.Get("messages.#.data.key.id"), q.want)
		if q.live != nil {
			secondHalf := history.Get(fmt.Sprintf("messages.#(data.key.id>%d)#.data.key.id", len(values)+1))
			equal(f, "the changes of "+q.name, idsUntil(q.live, "data.op", "truncate"), secondHalf)
		}
	}
}

// cast returns what must follow a literal, for the types that Postgres cannot infer.
func (c typedColumn) cast() string {
	if c.sqlType == "visit" || c.sqlType == "regclass" {
		return "::" + c.sqlType
	}
	return ""
}

// filter gives the operand as a string, or as JSON for the types whose values are lists and objects.
func (f filterTrial) filter(c typedColumn, op, value string) obj {
	var operand any = value
	sqlType, _, _ := strings.Cut(c.sqlType, " ")
	if strings.HasSuffix(sqlType, "[]") || slices.Contains([]string{"tags", "visit", "person", "jsonb"}, sqlType) {
		operand = json.RawMessage(f.text("SELECT to_jsonb(" + sqlLiteral(value) + "::" + sqlType + ")::text"))
	}
	if op == "$in" {
		operand = []any{operand}
	}
	return obj{"v": obj{op: operand}}
}

func (f filterTrial) text(query string) (text string) {
	f.Helper()
	if err := f.conn.QueryRow(f.Context(), query, pgx.QueryExecModeExec).Scan(&text); err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	return text
}

func (f filterTrial) ids(name, where string) string {
	return f.text("SELECT to_json(ARRAY(SELECT id FROM " + name + " WHERE " + where + " ORDER BY id))::text")
}

// idsUntil lists the ids of the rows that come before the frame which has a value at a path.
func idsUntil(s *h.Socket, path, value string) string {
	var ids []string
	for frame := s.Next(); frame.Get(path) != value; frame = s.Next() {
		ids = append(ids, frame.Get("data.key.id"))
	}
	return "[" + strings.Join(ids, ",") + "]"
}

func TestAFilterGivesAGapWhenItsColumnChangesBetweenTypesSentAsStrings(t *testing.T) {
	t.Parallel()
	pg, g := startTables(t, `CREATE TABLE t (id int PRIMARY KEY, at timestamp); ALTER TABLE t REPLICA IDENTITY FULL`, "t")
	s := g.Subscribe("cdc:t", obj{"filter": obj{"at": "2020-01-01"}})
	pg.Exec(t, `INSERT INTO t VALUES (1, '2020-01-01')`)
	s.Expect("Y_EVENT", "data.key.id", "1")
	pg.Exec(t, `ALTER TABLE t ALTER at TYPE timestamptz; INSERT INTO t VALUES (2, '2020-01-01 00:00Z')`)
	s.Expect("Y_GAP", "reason", "upstream")
}
