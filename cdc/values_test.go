package cdc

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// samples holds, by type, values in their input form.
var samples = map[string][]string{
	"boolean":          {"t", "f"},
	"smallint":         {"0", "-32768"},
	"integer":          {"2147483647"},
	"bigint":           {"-9223372036854775808", "9007199254740993"},
	"numeric":          {"98765432109876543210.012345678900", "-0.001", "NaN", "Infinity", "-Infinity", "1e40"},
	"real":             {"0.1", "3.4028235e38", "1e-45", "-0", "NaN", "1234567", "16777216"},
	"double precision": {"0.1", "-1.5e-7", "1e15", "1234567890123456.7", "1.7976931348623157e308", "5e-324", "-Infinity"},
	"money":            {"-1234567.89"},
	"text":             {"", " ", "NULL", "null", "a,b", "{c}", "(d)", `"e" \ f`, "g\nh\t\r\b\f\v\x01\x7f", "é 😀 \u2028", "<b>&"},
	"varchar(9)":       {"short"},
	"char(5)":          {"ab"},
	`"char"`:           {"x", `\377`, ""},
	"name":             {"Some Name"},
	"bytea":            {`\x`, `\x005cff22`},
	"bit(3)":           {"101"},
	"varbit":           {"", "0011"},
	"uuid":             {"0F8FAD5B-D9CB-469F-A165-70867728950E"},
	"xml":              {`<a b="c">d</a>`},
	"json":             {"{ \"a\" :\n [1.50, true, \"x y\\n\"] }", "null", `"s"`, " 7 "},
	"jsonb":            {`{"n": 123456789012345678901234567890, "s": "a: b, c", "e": {}}`, "null", "[]", `"\u00e9\\"`},
	"jsonpath":         {`$.a[*] ? (@ > 1)`},
	"date":             {"2000-02-29", "0001-12-31 BC", "12345-01-01", "-infinity"},
	"time":             {"24:00", "01:02:03.456789"},
	"timetz":           {"01:02:03+05:45", "01:02:03+00"},
	"timestamp":        {"2001-02-03 04:05:06", "2001-02-03 04:05:06.000070", "0753-04-21 09:00 BC", "294276-01-01", "infinity"},
	"timestamptz":      {"2001-02-03 04:05:06.5-09:30", "0753-04-21 09:00+00 BC", "1800-01-01 00:00 Europe/Oslo", "-infinity"},
	"interval":         {"-1 year 2 mons -3 days 04:05:06.7", "0"},
	"inet":             {"192.0.2.1", "2001:db8::1/64"},
	"cidr":             {"192.0.2.0/24"},
	"macaddr":          {"08:00:2b:01:02:03"},
	"macaddr8":         {"08:00:2b:01:02:03:04:05"},
	"point":            {"(1.5,0.30000000000000004)"},
	"line":             {"{1,2,3}"},
	"lseg":             {"[(0,0),(1,1)]"},
	"box":              {"(1,1),(0,0)", "(3,3),(2,2)"},
	"path":             {"[(0,0),(1,1)]"},
	"polygon":          {"((0,0),(1,1),(1,0))"},
	"circle":           {"<(0,0),2>"},
	"tsvector":         {"'a b':1 c:2A"},
	"tsquery":          {"a & !b"},
	"int4range":        {"[1,5]", "empty", "(,)"},
	"numrange":         {"(1.10,2]"},
	"daterange":        {"[2020-01-01,infinity)"},
	"tstzrange":        {"[2020-01-01 00:00+02,2021-01-01 00:00+00)"},
	"int8multirange":   {"{[1,2),[5,9)}", "{}"},
	"wordrange":        {`["a,""b",z)`},
	"oid":              {"4294967295"},
	"xid":              {"7"},
	"xid8":             {"7"},
	"cid":              {"7"},
	"tid":              {"(1,2)"},
	"pg_lsn":           {"1/A"},
	"pg_snapshot":      {"10:20:12,15"},
	"regclass":         {"referred", "pg_class", "information_schema.tables"},
	"regtype":          {"weather", "int4"},
	"int2vector":       {"1 2 3", ""},
	"oidvector":        {"23 25"},
	"int[]":            {"{}", "[0:1]={1,NULL}", "[-2:-1][3:4]={{1,2},{NULL,4}}", "{{{{{{1}}}}}}"},
	"weather":          {"fair", `rain, "heavy"`, "NULL", ""},
	"strict_ratio":     {"0.5"},
	"moments":          {`{"2020-01-01 01:00+01",NULL}`, "{}"},
	"code":             {"x"},
	"crate":            {"(1,1),(0,0)", "(3,3),(2,2)"},
	"paper":            {`{"a": [1, "}"]}`},
	"address":          {`("1, ""Long"" \\ Road",2)`, "(,)", `("",)`, "(NULL,0)"},
	"visit":            {`("2020-01-01 00:00+00","{""(a,1)"",NULL}","(""b c"",)","{""k"": ""v\\""""}",t,fair,1)`, "(,,,,,,)"},
	"lone":             {"()", `("")`},
	"hollow":           {"()"},
	"thinned":          {"(1,t)"},
	"referred":         {"(1,2020-01-01)"},
	"citext":           {"MiXed"},
}

func (f *fixture) createTypes() {
	sql, err := os.ReadFile("testdata/values.sql")
	f.must(err)
	f.exec(string(sql))
}

func valuesEqualToJSONB(f *fixture) {
	f.createTypes()
	columns, rows := []string{"id int PRIMARY KEY"}, make([][]string, 12)
	for typ, values := range samples {
		name := strings.ReplaceAll(typ, `"`, `""`)
		columns = append(columns, fmt.Sprintf(`"%s" %s`, name, typ))
		literals := make([]string, len(values))
		for i, v := range values {
			literals[i] = "'" + strings.ReplaceAll(v, "'", "''") + "'::" + typ
		}
		hasArray := !strings.HasSuffix(typ, "[]") && !strings.HasSuffix(typ, "2vector") && typ != "oidvector"
		if hasArray {
			columns = append(columns, fmt.Sprintf(`"%s array" %s[]`, name, typ))
		}
		for i := range rows {
			literal, array := "NULL", "NULL"
			if i < len(literals) {
				literal, array = literals[i], "ARRAY["+strings.Join(literals[i:], ",")+", NULL::"+typ+"]"
			}
			if rows[i] = append(rows[i], literal); hasArray {
				rows[i] = append(rows[i], array)
			}
		}
	}
	f.exec("CREATE TABLE every ("+strings.Join(columns, ",")+")", "ALTER TABLE every REPLICA IDENTITY FULL", "SET timezone = 'UTC'")
	// The fixture's own connection, which gives the reference, is older than these.
	for _, setting := range []string{
		"timezone = 'Asia/Kathmandu'", "datestyle = 'German'", "intervalstyle = 'iso_8601'", "extra_float_digits = -5", "bytea_output = 'escape'",
		"client_encoding = 'LATIN1'", "search_path = information_schema", "quote_all_identifiers = on", "standard_conforming_strings = off",
	} {
		f.exec(`ALTER DATABASE "` + f.database + `" SET ` + setting)
	}
	f.cfg.URL += "&TimeZone=Europe/Oslo&options=-c%20datestyle%3DSQL"

	a := f.start("every")
	for i, row := range rows {
		f.exec(fmt.Sprintf("INSERT INTO every VALUES (%d, %s)", i, strings.Join(row, ",")))
	}
	check := func(road string, record []byte) {
		f.Helper()
		// As text, so that the digits must be the same too.
		wrong := value[[]string](f, `
			SELECT ARRAY(SELECT format('%s: got %s, want %s', key, got.value, want.value)
				FROM jsonb_each($1::text::jsonb) got
				FULL JOIN jsonb_each((SELECT to_jsonb(every) FROM every WHERE id = ($1::text::jsonb ->> 'id')::int)) want USING (key)
				WHERE got.value::text IS DISTINCT FROM want.value::text)`, string(record))
		if len(wrong) > 0 {
			f.Errorf("%s:\n%s", road, strings.Join(wrong, "\n"))
		}
	}
	events := a.next()
	records, _ := a.snapshot("public.every")
	f.equal([]int{len(events), len(records)}, []int{len(rows), len(rows)})
	for i := range rows {
		check("stream", parse[body](f, events[i].Data).Record)
		check("snapshot", []byte(records[i]))
	}
	f.exec("DELETE FROM every")
	for i, e := range a.next() {
		f.equal(string(parse[body](f, e.Data).Old), string(parse[body](f, events[i].Data).Record))
	}
}

func extensionTypesAreText(f *fixture) {
	f.createTypes()
	f.exec("CREATE TABLE t (id int PRIMARY KEY, h hstore)")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1, 'a=>b')")
	f.equal(string(parse[body](f, a.next()[0].Data).Record), `{"id":1,"h":"\"a\"=>\"b\""}`)
}

func otherEncodings(f *fixture) {
	for encoding, want := range map[string]string{"LATIN1": "é", "SQL_ASCII": "\uFFFD"} {
		f.exec(fmt.Sprintf(`CREATE DATABASE "%s" TEMPLATE template0 ENCODING '%[1]s'`, encoding))
		f.must(f.conn.Close(context.Background()))
		f.database, f.log, f.read = encoding, &memLog{}, 0
		f.cfg = Config{URL: f.pg.URLFor("postgres", encoding), Slot: strings.ToLower(encoding)}
		f.exec("CREATE TABLE t (s text PRIMARY KEY)")
		a := f.start("t")
		f.exec(`INSERT INTO t VALUES (E'\xe9')`)
		a.expect(fmt.Sprintf("insert t {s:%s},record:{s:%[1]s}", want))
		rows, _, err := a.trySnapshot(table.Query{Table: "public.t", Equal: map[string][]string{"s": {want, "😀"}}})
		f.must(err)
		f.equal(rows, []string{`{"s":"` + want + `"}`})
	}
}

func compositeTypeChanges(f *fixture) {
	f.exec("CREATE TYPE pair AS (a int, b text)", "CREATE TABLE t (id int PRIMARY KEY, p pair)")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1, '(1,x)')")
	a.expect("insert t {id:1},record:{id:1,p:{a:1,b:x}}")
	f.exec("ALTER TYPE pair RENAME ATTRIBUTE a TO z")
	a.expect("gap cdc:public.t upstream")
	f.exec("INSERT INTO t VALUES (2, '(1,x)')")
	a.expect("insert t {id:2},record:{id:2,p:{z:1,b:x}}")

	a.stop()
	f.exec("INSERT INTO t VALUES (3, '(1,x)')", "ALTER TYPE pair ADD ATTRIBUTE c bool", "INSERT INTO t VALUES (4, '(1,x,t)')")
	a = f.start()
	a.expect("insert t {id:3},record:{id:3,p:{z:1,b:x}}", "insert t {id:4},record:{id:4,p:{z:1,b:x,c:true}}")

	a.stop()
	f.exec("INSERT INTO t VALUES (5, '(1,x,t)')", "DROP TYPE pair CASCADE", "INSERT INTO t VALUES (6)")
	f.start().expect("insert t {id:5},record:{id:5,p:(1,x,t)}", "insert t {id:6},record:{id:6}")
}

func coercion(f *fixture) {
	f.createTypes()
	f.exec(`CREATE TABLE t (id int PRIMARY KEY, at timestamptz(0), c char(4), d code, w weather, r real, s strict_ratio, o regclass)`)
	a := f.start("t")
	info, err := a.Describe(f.Context(), "public.t")
	f.must(err)
	columns := make(map[string]table.Column)
	for _, c := range info.Columns {
		columns[c.Name] = c
	}
	for _, c := range []struct{ column, in, want string }{
		{"at", "2020-01-01 01:00:00.25+01", `"2020-01-01T00:00:00.25+00:00"`},
		{"c", "é", `"é   "`},
		{"c", "abcdef", `"abcdef"`},
		{"d", "x     ", `"x   "`},
		{"w", `rain, "heavy"`, `"rain, \"heavy\""`},
		{"w", "", `""`},
		{"r", "1e-1", `0.1`},
		{"r", "inf", `"Infinity"`},
		{"s", "7", `7`},
		{"o", "public.referred", `"referred"`},
	} {
		got, err := a.Coerce(f.Context(), columns[c.column], []string{c.in})
		f.must(err)
		f.equal(string(got[0]), c.want)
	}
	many := make([]string, 2500)
	for i := range many {
		many[i] = fmt.Sprint("+", i)
	}
	got, err := a.Coerce(f.Context(), columns["id"], many)
	f.must(err)
	f.equal([]any{len(got), got[2499]}, []any{2500, json.RawMessage("2499")})

	for column, in := range map[string]string{"at": "soon", "w": "'); DROP TABLE t; --", "c": "a\x00", "r": "1e99", "o": "nowhere"} {
		_, err := a.Coerce(f.Context(), columns[column], []string{in})
		f.equal(pubsub.CodeOf(err), pubsub.InvalidFilter)
		f.says(err, `column "`+column+`"`)
	}
	_, err = a.Coerce(f.Context(), table.Column{Type: "int; DROP TABLE t"}, []string{"1"})
	f.equal(pubsub.CodeOf(err), pubsub.InvalidFilter)
	a.expect()
}
