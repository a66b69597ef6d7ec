package cdc

import "testing"

func TestOnlyAStrongSignOfARestoreCountsForEver(t *testing.T) {
	for name, c := range map[string]struct {
		activity
		schemaChanged, atFirst, later bool
	}{
		"a quiet database":         {},
		"pg_restore":               {activity: activity{PGRestore: true}, atFirst: true, later: true},
		"psql, loading":            {activity: activity{PSQL: true, Loading: true}, atFirst: true, later: true},
		"psql, making tables":      {activity: activity{PSQL: true}, schemaChanged: true, atFirst: true, later: true},
		"an idle psql":             {activity: activity{PSQL: true}, atFirst: true},
		"another program, loading": {activity: activity{Loading: true}, atFirst: true},
	} {
		if c.mayBeRestore(c.schemaChanged, true) != c.atFirst || c.mayBeRestore(c.schemaChanged, false) != c.later {
			t.Errorf("%s is misjudged", name)
		}
	}
}
