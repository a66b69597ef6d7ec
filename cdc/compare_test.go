package cdc

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

func publishedTable(oid uint32, name string, leaves ...catalog.Relation) *catalog.Table {
	return &catalog.Table{Relation: catalog.Relation{OID: oid, Schema: "s", Name: name}, Entry: 1, Leaves: leaves}
}

// freshLeaf returns a partition that still has its first file.
func freshLeaf(oid uint32) catalog.Relation { return catalog.Relation{OID: oid, File: oid} }

func TestCompare(t *testing.T) {
	type tables = []*catalog.Table
	type verdicts = map[string]verdict
	plain := publishedTable(10, "t")
	republished := publishedTable(10, "t")
	republished.Entry++
	withLeaves := func(leaves ...catalog.Relation) tables { return tables{publishedTable(10, "t", leaves...)} }
	twoLeaves := withLeaves(freshLeaf(11), freshLeaf(12))

	for _, c := range []struct {
		name          string
		before, after tables
		want          verdicts
	}{
		{"nothing changed", tables{plain}, tables{plain}, verdicts{"s.t": tableIntact}},
		{"dropped", tables{plain}, nil, verdicts{"s.t": tableRemoved}},
		{"renamed", tables{plain}, tables{publishedTable(10, "late")}, verdicts{"s.t": tableRemoved, "s.late": tableAddedLate}},
		{"dropped and made again", tables{plain}, tables{publishedTable(20, "t")}, verdicts{"s.t": tableAltered}},
		{"taken out and put back", tables{plain}, tables{republished}, verdicts{"s.t": tableAltered}},
		{"published in time", nil, tables{plain}, verdicts{"s.t": tableAdded}},
		{"published late", nil, tables{publishedTable(10, "late")}, verdicts{"s.late": tableAddedLate}},
		{"a partition was created", withLeaves(freshLeaf(11)), twoLeaves, verdicts{"s.t": tableIntact}},
		{"a partition was removed", twoLeaves, withLeaves(freshLeaf(11)), verdicts{"s.t": tableAltered}},
		{"an older table was attached", withLeaves(freshLeaf(12)), twoLeaves, verdicts{"s.t": tableAltered}},
		{"a newer table was attached", withLeaves(), withLeaves(catalog.Relation{OID: 12, File: 12, Attached: true}), verdicts{"s.t": tableAltered}},
		{"a partition was rewritten", twoLeaves, withLeaves(freshLeaf(11), catalog.Relation{OID: 12, File: 30}), verdicts{"s.t": tableRewritten}},
		{"a new partition was rewritten", withLeaves(), withLeaves(catalog.Relation{OID: 12, File: 30}), verdicts{"s.t": tableRewritten}},
	} {
		previous := inventoryOf(c.before, everyOID).forCheckpoint()
		got := compare(previous, c.after, func(table *catalog.Table) bool { return table.Name == "late" })
		if !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestCompareWithoutEntries(t *testing.T) {
	always := func(*catalog.Table) bool { return true }
	var many []*catalog.Table
	for i := range uint32(maxStoredTables + 1) {
		many = append(many, publishedTable(100+i, fmt.Sprint("t", i)))
	}
	if got := compare(nil, many, always); len(got) != 0 {
		t.Errorf("with no inventory: got %v", got)
	}

	sum := inventoryOf(many, everyOID).forCheckpoint()
	if got := compare(sum, many[1:], always); !maps.Equal(got, map[string]verdict{allTables: tableAltered}) {
		t.Errorf("with a table dropped: got %v", got)
	}
	want := map[string]verdict{"s.new": tableAddedLate}
	for _, table := range many {
		want[table.Channel()] = tableIntact
	}
	if got := compare(sum, append(slices.Clip(many), publishedTable(200, "new")), always); !maps.Equal(got, want) {
		t.Errorf("with a table added: got %v", got)
	}
}

func TestJudgeRewrite(t *testing.T) {
	rewrittenBy7 := []catalog.Relation{{OID: 11, File: 30, ChangedBy: 7}, freshLeaf(12)}
	rewrittenBy7And8 := []catalog.Relation{{OID: 11, File: 30, ChangedBy: 7}, {OID: 12, File: 31, ChangedBy: 8}}
	for _, c := range []struct {
		name  string
		facts rewriteFacts
		want  rewriteOutcome
	}{
		{"the TRUNCATE came first", rewriteFacts{leaves: rewrittenBy7, truncatedBy: 7}, rewriteStreamed},
		{"the TRUNCATE came by the deadline", rewriteFacts{leaves: rewrittenBy7, truncatedBy: 7, deadline: 50, logged: 50}, rewriteStreamed},
		{"no TRUNCATE so far", rewriteFacts{leaves: rewrittenBy7, logged: 40}, rewriteNoticed},
		{"only an earlier TRUNCATE", rewriteFacts{leaves: rewrittenBy7, truncatedBy: 6}, rewriteNoticed},
		{"before the deadline", rewriteFacts{leaves: rewrittenBy7, deadline: 50, logged: 49}, rewritePending},
		{"at the deadline", rewriteFacts{leaves: rewrittenBy7, deadline: 50, logged: 50}, rewriteMissed},
		{"a rewrite after the TRUNCATE", rewriteFacts{leaves: rewrittenBy7And8, truncatedBy: 7, deadline: 50, logged: 60}, rewriteMissed},
	} {
		if got := judgeRewrite(c.facts); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
