package cdc

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestSessions(t *testing.T) {
	onEachVersion(t, charactersWithoutUTF8, namesInOtherEncodings, ownersSettings)
}

// moveTo makes a database with the given encoding the fixture's own, with a new log.
func (f *fixture) moveTo(encoding string) {
	name := strings.ToLower(fmt.Sprint(encoding, "_", value[int](f, "SELECT count(*) FROM pg_database")))
	f.exec(fmt.Sprintf(`CREATE DATABASE %s TEMPLATE template0 ENCODING '%s'`, name, encoding),
		fmt.Sprintf(`ALTER DATABASE %s SET client_encoding = 'UTF8'`, name))
	f.must(f.conn.Close(context.Background()))
	f.database = name
	f.log = &memLog{}
	f.read = 0
	f.cfg = Config{URL: f.pg.URLFor("postgres", name), Slot: name}
}

// charactersWithoutUTF8 compares a range of each encoding's characters with what Postgres makes of them one by one.
func charactersWithoutUTF8(f *fixture) {
	for encoding, prefixes := range map[string]string{
		"WIN1252": `''`, "LATIN3": `''`, "WIN874": `''`, "EUC_JP": `'a2', '8e', '8fa2'`,
		"EUC_JIS_2004": `'a4'`, "EUC_CN": `'a2'`, "EUC_KR": `'a2'`, "EUC_TW": `'a3', '8ea2a1'`,
	} {
		f.moveTo(encoding)
		f.exec("CREATE TABLE t (id int PRIMARY KEY, s text, list text[])", `
			CREATE TABLE characters (raw text, utf8 bytea);
			DO $$ DECLARE prefix text; c text; BEGIN
				FOREACH prefix IN ARRAY ARRAY[`+prefixes+`] LOOP FOR b IN 128 .. 255 LOOP
					c := NULL;
					BEGIN
						c := convert_from(decode(prefix || to_hex(b), 'hex'), getdatabaseencoding());
						INSERT INTO characters VALUES (c, convert_to(c, 'UTF8'));
					EXCEPTION
						WHEN character_not_in_repertoire THEN NULL;
						WHEN untranslatable_character THEN INSERT INTO characters VALUES (c, '\xefbfbd');
					END;
				END LOOP; END LOOP;
			END $$`)
		text := string(value[[]byte](f, `SELECT string_agg(utf8, '"' ORDER BY raw) FROM characters`))
		f.equal(strings.Contains(text, "\uFFFD"), true)

		a := f.start("t")
		f.exec(`INSERT INTO t SELECT 1, s, ARRAY[s] FROM (SELECT string_agg(raw, '"' ORDER BY raw) AS s FROM characters) AS joined`)
		want := map[string]any{"id": 1.0, "s": text, "list": []any{text}}
		f.equal(parse[map[string]any](f, parse[body](f, a.next()[0].Data).Record), want)
		a.stop()
		a.Close()
		a = f.start() // A new source has not seen the characters yet.
		rows, _ := a.snapshot("public.t")
		f.equal(parse[map[string]any](f, []byte(rows[0])), want)
		a.stop()
		a.Close()
	}
}

func namesInOtherEncodings(f *fixture) {
	for encoding, word := range map[string]string{"WIN1252": "€é", "EUC_JP": "表ｱ"} {
		f.moveTo(encoding)
		spell := strings.NewReplacer("@", word).Replace
		f.exec(spell(`CREATE SCHEMA "@"; CREATE TYPE pair AS ("@" text); CREATE TABLE "@"."@" ("@" text PRIMARY KEY, p pair);
			ALTER TABLE "@"."@" REPLICA IDENTITY FULL; CREATE PUBLICATION "@" FOR TABLE "@"."@" WHERE ("@" <> '@@')`))
		f.cfg.Publication = word
		a := f.start()
		f.exec(spell(`INSERT INTO "@"."@" VALUES ('@', '(@)'), ('@@', NULL)`))
		rows, _ := a.snapshot(spell("@.@"))
		f.equal(rows, []string{spell(`{"@":"@","p":{"@":"@"}}`)})
		f.equal(a.describe(spell("@.@")).Key, []string{word})
		f.exec(spell(`DELETE FROM "@"."@"`))
		a.expect(spell("insert cdc:@.@ {@:@},record:{@:@,p:{@:@}}"), spell("delete cdc:@.@ {@:@},old:{@:@,p:{@:@}}"))
		a.stop()
	}
}

func ownersSettings(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, list text[], x xml)", "INSERT INTO t VALUES (0)")
	owners := []string{
		"idle_session_timeout = '300ms'", "default_transaction_read_only = on", "default_transaction_deferrable = on",
		"default_transaction_isolation = serializable", "exit_on_error = on", "array_nulls = off", "xmloption = document",
	}
	if f.version >= 17 {
		owners = append(owners, "transaction_timeout = '300ms'")
	}
	writer := f.other() // Like the fixture's own connection, it is older than the settings.
	for _, setting := range owners {
		f.exec(`ALTER DATABASE "` + f.database + `" SET ` + setting)
	}

	a := f.start("t")

	// The WAL sender decodes within a transaction. This lock makes that last as long as a large one would.
	f.execOn(writer, "BEGIN; LOCK TABLE pg_catalog.pg_publication_rel")
	f.exec("INSERT INTO t VALUES (1)")
	f.eventually("the WAL sender has outlasted the timeouts", func() bool {
		select {
		case <-a.done:
			f.Fatalf("Stream: %v", a.err)
		default:
		}
		return value[bool](f, `SELECT count(*) > 0 FROM pg_locks JOIN pg_stat_replication USING (pid) WHERE now() - waitstart > '700ms'`)
	})
	f.execOn(writer, "COMMIT")
	a.expect("insert t {id:1},record:{id:1,list:null,x:null}")
	rows, _ := a.snapshot("public.t")
	f.equal(len(rows), 2)
	f.equal(value[int](f, `SELECT sessions_fatal + sessions_killed FROM pg_stat_database WHERE datname = current_database()`), 0)

	_, err := a.Coerce(f.Context(), table.Column{Type: "integer"}, []string{"one"})
	f.equal(pubsub.CodeOf(err), pubsub.InvalidFilter)
	f.equal(a.coerced("text[]", "{NULL}"), "[null]")
	f.equal(a.coerced("xml", "words"), `"words"`)
}

func (a *attempt) coerced(typeName, in string) string {
	a.f.Helper()
	got, err := a.Coerce(a.f.Context(), table.Column{Type: typeName}, []string{in})
	a.f.must(err)
	return string(got[0])
}

func TestMoney(t *testing.T) {
	t.Parallel()
	for _, version := range testserver.PostgresVersions {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			t.Parallel()
			pg := testserver.StartPostgres(t, testserver.PostgresVersion(version), testserver.PostgresLocales("ja_JP", "de_DE"))
			moneyInLocales(newFixture(t, pg, "money"))
		})
	}
}

func moneyInLocales(f *fixture) {
	f.exec("CREATE TABLE t (m money PRIMARY KEY)")
	f.cfg.Tables = []string{"t"}
	s := f.source() // Its pool outlives each change of the locale.
	agree := func(a *attempt, want string) {
		f.Helper()
		f.exec("INSERT INTO t VALUES (1000)")
		rows, _ := a.snapshot("public.t")
		record := fmt.Sprintf(`{"m":"%s"}`, want)
		f.equal([]string{string(parse[body](f, a.next()[0].Data).Record), rows[0]}, []string{record, record})
		for _, in := range []string{"1000", want} {
			f.equal(parse[string](f, json.RawMessage(a.coerced("money", in))), want)
		}
		f.exec("DELETE FROM t")
		a.next()
	}
	for i, c := range []struct{ locale, want string }{{"ja_JP.UTF-8", "￥1,000"}, {"de_DE.UTF-8", "$1,000.00"}, {"ja_JP.UTF-8", "￥1,000"}} {
		f.exec("ALTER DATABASE money SET lc_monetary = '"+c.locale+"'", "SET lc_monetary = '"+c.locale+"'")
		a := f.resume(s)
		if i > 0 { // The stored amounts now mean something else.
			a.expect("gap cdc:public.t upstream")
		}
		agree(a, c.want)
		// New connections follow the stream, and not a setting that has changed since it began.
		f.exec("ALTER DATABASE money RESET lc_monetary")
		s.pool.Reset()
		agree(a, c.want)
		a.stop()
	}

	// LATIN1 has no euro sign, so Postgres can print no money at all under this locale.
	f.moveTo("LATIN1")
	f.exec("CREATE TABLE t (m money PRIMARY KEY)", "ALTER DATABASE "+f.database+" SET lc_monetary = 'de_DE.UTF-8'")
	agree(f.start("t"), "$1,000.00")
}
