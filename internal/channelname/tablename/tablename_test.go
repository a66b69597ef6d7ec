package tablename

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var spellings = []struct{ written, schema, table, canonical string }{
	{`todos`, `public`, `todos`, `public.todos`},
	{`sales.Big Orders`, `sales`, `Big Orders`, `sales.Big Orders`},
	{`"sales"."orders"`, `sales`, `orders`, `sales.orders`},
	{`a.b.c`, `a`, `b.c`, `a.b.c`},
	{`"a.b".c`, `a.b`, `c`, `"a.b".c`},
	{`"a.b"`, `public`, `a.b`, `public.a.b`},
	{`a."b""c"`, `a`, `b"c`, `a."b""c"`},
	{`a.b"c`, `a`, `b"c`, `a."b""c"`},
	{`""""`, `public`, `"`, `public.""""`},
	{`a."b*"`, `a`, `b*`, `a."b*"`},
	{`a*.b`, `a*`, `b`, `"a*".b`},
	{`a.b*c`, `a`, `b*c`, `a.b*c`},
	{`skjema.blåbær`, `skjema`, `blåbær`, `skjema.blåbær`},
}

var malformed = []string{``, `.`, `a.`, `.a`, `""`, `"".a`, `a.""`, `"a`, `a."b`, `"a""`, `"a"b`, `a."b"c`, `a."b".c`, `a."b"*`}

func TestSpellings(t *testing.T) {
	for _, c := range spellings {
		if schema, table, err := Split(c.written); schema != c.schema || table != c.table || err != nil {
			t.Errorf("Split(%q) = %q, %q, %v", c.written, schema, table, err)
		}
		if got := Join(c.schema, c.table); got != c.canonical {
			t.Errorf("Join(%q, %q) = %q, want %q", c.schema, c.table, got, c.canonical)
		}
		if got, err := Canonical(c.written); got != c.canonical || err != nil {
			t.Errorf("Canonical(%q) = %q, %v, want %q", c.written, got, err, c.canonical)
		}
	}
}

func TestPatterns(t *testing.T) {
	for written, want := range map[string]string{
		`*`:         `*`,
		`to*`:       `public.to*`,
		`sales.*`:   `sales.*`,
		`"sales".*`: `sales.*`,
		`"a.b".c*`:  `"a.b".c*`,
	} {
		if got, err := Canonical(written); got != want || err != nil {
			t.Errorf("Canonical(%q) = %q, %v, want %q", written, got, err, want)
		}
	}
}

func TestMalformedNamesGetAnExample(t *testing.T) {
	for _, name := range malformed {
		if got, err := Canonical(name); err == nil || !strings.Contains(err.Error(), "public.todos") {
			t.Errorf("Canonical(%q) = %q, %v", name, got, err)
		}
	}
}

func TestRoundTrip(t *testing.T) {
	part := rapid.OneOf(rapid.StringN(1, 20, -1), rapid.StringOfN(rapid.RuneFrom([]rune(`".* aB`)), 1, 6, -1))
	rapid.Check(t, func(t *rapid.T) {
		schema := part.Draw(t, "schema")
		table := part.Draw(t, "table")
		name := Join(schema, table)
		if strings.HasSuffix(name, "*") {
			t.Fatalf("%q would be read as a pattern", name)
		}
		inSQL := `"` + strings.ReplaceAll(schema, `"`, `""`) + `"."` + strings.ReplaceAll(table, `"`, `""`) + `"`
		for _, written := range []string{name, inSQL} {
			if gotSchema, gotTable, err := Split(written); gotSchema != schema || gotTable != table || err != nil {
				t.Fatalf("Split(%q) = %q, %q, %v", written, gotSchema, gotTable, err)
			}
			if got, err := Canonical(written); got != name || err != nil {
				t.Fatalf("Canonical(%q) = %q, %v, want %q", written, got, err, name)
			}
		}
	})
}

// FuzzCanonical checks that respelling a name keeps its meaning, and is finished after one pass.
func FuzzCanonical(f *testing.F) {
	for _, c := range spellings {
		f.Add(c.written)
	}
	for _, name := range append([]string{"*", "sales.*", "\xff.\x00*"}, malformed...) {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, written string) {
		schema, table, splitErr := Split(written)
		canonical, err := Canonical(written)
		if (err == nil) != (splitErr == nil) {
			t.Fatalf("%q: Split gives %v, and Canonical gives %v", written, splitErr, err)
		}
		if err != nil {
			return
		}
		if again, err := Canonical(canonical); again != canonical || err != nil {
			t.Fatalf("%q became %q, and then %q (%v)", written, canonical, again, err)
		}
		if gotSchema, gotTable, _ := Split(canonical); gotSchema != schema || gotTable != table {
			t.Fatalf("%q became %q, which names another table", written, canonical)
		}
		if strings.HasSuffix(written, "*") != strings.HasSuffix(canonical, "*") {
			t.Fatalf("only one of %q and %q is a pattern", written, canonical)
		}
	})
}
