package cdc

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestLargeRows(t *testing.T) {
	onEachVersion(t, largeValueStaysInRecord, recordIsTheSameByEitherPath, largeRowWithoutKey)
}

// shortened returns the outlines of the next events, with each long run of x or y as one capital letter.
func (a *attempt) shortened(run int) []string {
	a.f.Helper()
	short := strings.NewReplacer(strings.Repeat("x", run), "X", strings.Repeat("y", run), "Y")
	var outlines []string
	for _, e := range a.next() {
		outlines = append(outlines, short.Replace(outline(e)))
	}
	return outlines
}

func largeValueStaysInRecord(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, n int, big text)", "ALTER TABLE t REPLICA IDENTITY FULL")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (1, 0, repeat('x', 600000))", "UPDATE t SET n = 1", "UPDATE t SET big = repeat('y', 600000)",
		"UPDATE t SET big = repeat('x', 2000000)", "UPDATE t SET big = 'small'")
	f.equal(a.shortened(600000), []string{
		"insert t {id:1},record:{id:1,n:0,big:X}",
		"update t {id:1},record:{id:1,n:1,big:X},old:{id:1,n:0},changes:{n:{old:0,new:1}},omitted_old:[big]",
		"update t {id:1},record:{id:1,n:1,big:Y},old:{id:1,n:1},changes:{},omitted_old:[big]",
		"update t {id:1},record:{id:1,n:1},old:{id:1,n:1},changes:{},omitted:[big]",
		"update t {id:1},record:{id:1,n:1,big:small},old:{id:1,n:1},changes:{},omitted_old:[big]",
	})
}

func recordIsTheSameByEitherPath(f *fixture) {
	f.exec("CREATE TABLE t (id int PRIMARY KEY, a text, b text)", "ALTER TABLE t REPLICA IDENTITY FULL")
	f.maxEvent = 2000
	a := f.start("t")
	// The rows grow a byte at a time, from well under the limit to over it.
	f.exec("INSERT INTO t SELECT i, repeat('a', 700), repeat('b', i) FROM generate_series(700, 1400) i")
	for _, change := range []string{"SELECT", "UPDATE t SET id = id + 10000, a = upper(a)"} {
		f.exec(change)
		streamed := make(map[string]bool)
		for _, e := range a.next() {
			streamed[string(parse[body](f, e.Data).Record)] = true
		}
		rows, _ := a.snapshot("public.t")
		widths := make(map[int]bool)
		for _, row := range rows {
			widths[len(parse[map[string]json.RawMessage](f, []byte(row)))] = true
			if !streamed[row] {
				f.Fatalf("after %s, no event has the snapshot's row %.20s, of %d bytes", change, row, len(row))
			}
		}
		f.equal(widths, map[int]bool{2: true, 3: true})
	}
}

func largeRowWithoutKey(f *fixture) {
	f.exec("CREATE TABLE t (n int, big text)", "ALTER TABLE t REPLICA IDENTITY FULL")
	a := f.start("t")
	f.exec("INSERT INTO t VALUES (0, repeat('x', 300000))", "UPDATE t SET n = 1", "UPDATE t SET big = repeat('y', 600000)")
	f.equal(a.shortened(300000), []string{
		"insert t {n:0,big:X},record:{n:0,big:X}",
		"update t {n:1,big:X},old_key:{n:0,big:X},record:{n:1,big:X},old:{n:0},changes:{n:{old:0,new:1}},omitted_old:[big]",
		"gap cdc:public.t upstream",
	})
	rows, _ := a.snapshot("public.t")
	f.equal(rows[0] == fmt.Sprintf(`{"n":1,"big":"%s"}`, strings.Repeat("y", 600000)), true)
	f.exec("UPDATE t SET big = repeat('y', 2000000)", "DELETE FROM t")
	a.expect("gap cdc:public.t upstream", "gap cdc:public.t upstream")
}
