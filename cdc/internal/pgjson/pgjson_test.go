package pgjson

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

var (
	text   = &Type{}
	number = &Type{Kind: Number}
	pair   = &Type{Kind: Composite, Fields: []Field{{"a", number}, {"b", text}}}
	thin   = &Type{Kind: Composite, Fields: []Field{{"a", number}, {}, {}, {"d", number}, {"e", number}}}
)

func arrayOf(t *Type) *Type { return &Type{Kind: Array, Elem: t, Delimiter: ','} }

func TestValuesThatDoNotFitTheirType(t *testing.T) {
	for _, c := range []struct {
		typ      *Type
		in, want string
	}{
		{pair, `(1)`, `{"a":1}`},
		{pair, `(1,x,y)`, `"(1,x,y)"`},
		{pair, `(x,1)`, `{"a":"x","b":"1"}`},
		{thin, `(1,2,3,4,5)`, `{"a":1,"d":4,"e":5}`},
		{thin, `(1,2,3,4)`, `"(1,2,3,4)"`},
		{thin, `(1,2)`, `"(1,2)"`},
		{arrayOf(number), `{1,2`, `"{1,2"`},
		{number, `1e999999999`, `"1e999999999"`},
		{&Type{Kind: JSON}, `{"a":`, `"{\"a\":"`},
		{&Type{Kind: JSON}, "[\"\xff\"]", "[\"\uFFFD\"]"},
	} {
		if got := string(c.typ.Append(nil, []byte(c.in))); got != c.want {
			t.Errorf("%s: got %s, want %s", c.in, got, c.want)
		}
	}
}

func TestStringsKeepTheirStoredSpelling(t *testing.T) {
	for in, want := range map[string]string{
		"\b\t\n\v\f\r\x01\"\\": `"\b\t\n\u000b\f\r\u0001\"\\"`,
		"é\xe5\xe6":            "\"é\uFFFD\uFFFD\"",
	} {
		if got := string(jsonx.AppendString(nil, in)); got != want {
			t.Errorf("%q: got %s, want %s", in, got, want)
		}
	}
}

func drawType(t *rapid.T, depth int) *Type {
	switch rapid.IntRange(0, min(4, 2*depth+2)).Draw(t, "kind") {
	case 0:
		return text
	case 1:
		return number
	case 2:
		return &Type{Kind: Bool}
	case 3:
		return &Type{Kind: Array, Elem: drawType(t, depth-1), Delimiter: rapid.SampledFrom([]byte(",;")).Draw(t, "delimiter")}
	}
	typ := &Type{Kind: Composite}
	for i := range rapid.IntRange(1, 3).Draw(t, "fields") {
		typ.Fields = append(typ.Fields, Field{fmt.Sprintf(`f"%d`, i), drawType(t, depth-1)})
	}
	return typ
}

var awkward = rapid.OneOf(rapid.String(), rapid.StringOf(rapid.RuneFrom([]rune(`"\,;{}()[]= a`))), rapid.Just("NULL"))

// drawValue returns a value as Postgres would print it, and as encoding/json should read it.
func drawValue(t *rapid.T, typ *Type) (string, any) {
	// item quotes as the manual says for arrays and for composites.
	item := func(typ *Type, null, special, quote string) (string, any) {
		if rapid.IntRange(0, 4).Draw(t, "null") == 0 {
			return null, nil
		}
		s, v := drawValue(t, typ)
		if s == "" || s == null || strings.ContainsAny(s, special+"\"\\ \t\n\r\v\f") {
			s = `"` + strings.NewReplacer(`\`, `\\`, `"`, quote).Replace(s) + `"`
		}
		return s, v
	}
	var items []string
	switch typ.Kind {
	case Bool:
		v := rapid.Bool().Draw(t, "bool")
		return strconv.FormatBool(v)[:1], v
	case Number:
		v := rapid.Float64Range(-math.MaxFloat64, math.MaxFloat64).Draw(t, "float")
		return strconv.FormatFloat(v, 'g', -1, 64), v
	case Array:
		list := []any{}
		for range rapid.IntRange(0, 3).Draw(t, "length") {
			s, v := item(typ.Elem, "NULL", "{}"+string(typ.Delimiter), `\"`)
			items, list = append(items, s), append(list, v)
		}
		s := "{" + strings.Join(items, string(typ.Delimiter)) + "}"
		if len(list) > 0 && rapid.Bool().Draw(t, "two dimensions") {
			return fmt.Sprintf("[0:1][1:%d]={%s%c%[2]s}", len(list), s, typ.Delimiter), []any{list, list}
		}
		return s, list
	case Composite:
		object := make(map[string]any)
		for _, f := range typ.Fields {
			s, v := item(f.Type, "", "(),", `""`)
			items, object[f.Name] = append(items, s), v
		}
		return "(" + strings.Join(items, ",") + ")", object
	}
	s := awkward.Draw(t, "text")
	return s, s
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		typ := drawType(t, 3)
		in, want := drawValue(t, typ)
		out := typ.Append(nil, []byte(in))
		var got any
		if err := json.Unmarshal(out, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s became %s (%v), want %#v", in, out, err, want)
		}
	})
}

func FuzzAppend(f *testing.F) {
	for _, seed := range []string{
		"t", "-1.5e-07", "2020-01-01 00:00:00+00 BC", `{"a": [1, "b"]}`, `[0:1]={{1,NULL},{"a\"",x}}`, `(1,"a""b\\")`, `{"(1,\"x y\")"}`, "1 2", "\xff\x00",
	} {
		f.Add([]byte(seed))
	}
	types := []*Type{
		text, number, pair, thin, {Kind: Bool}, {Kind: Timestamp}, {Kind: JSON}, {Kind: Vector, Elem: number}, {Kind: Composite},
		arrayOf(text), arrayOf(pair), arrayOf(&Type{Kind: JSON}), {Kind: Composite, Fields: []Field{{"a", arrayOf(pair)}, {"b", pair}}},
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		for i, typ := range types {
			out, kept := bytes.CutPrefix(typ.Append([]byte("before"), in), []byte("before"))
			var compact bytes.Buffer
			if err := json.Compact(&compact, out); err != nil || !kept || !utf8.Valid(out) || !bytes.Equal(compact.Bytes(), out) {
				t.Fatalf("type %d: %q became %q: %v", i, in, out, err)
			}
		}
	})
}
