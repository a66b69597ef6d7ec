package iconname

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

const (
	contract = "cx00000000000000000000000000000000000000ab"
	transfer = "event?event=Transfer(Address,Address,int)&addr=" + contract + "&from_height=42"
)

// spellings maps a canonical name to others for the same channel; those in braces are objects.
var spellings = map[string][]string{
	"block":               {"block?", "block?from_height=latest", `{"source":"block"}`, `{"source":"block","data":null,"from_height":null}`, `{"source":"block","data":[]}`},
	"block?from_height=0": {"block?from_height=0x0", `{"source":"block","from_height":0}`},
	transfer: {
		"event?from_height=0x2a&addr=cx00000000000000000000000000000000000000AB&event=Transfer(Address,%20Address, int)&indexed=null",
		`{"source":"event","data":{"event":"Transfer(Address,Address,int)","addr":"` + contract + `"},"from_height":42}`,
	},
	"block?event=A()&event=B(int)&data=10": {
		"block?event=B(int)&data=010&event=A()&event=A( )",
		`{"source":"block","data":[{"event":"B(int)","data":["0xa"]},{"event":"A()"}]}`,
	},
	"event?event=A(int,bool,bytes)&indexed=null&data=true,0xff": {"event?event=A(int,bool,bytes)&data=0x1,0xFF&indexed=null"},
	"event?event=A(int)&indexed=-123456789012345678901234567890": {
		`{"source":"event","data":{"event":"A(int)","indexed":[-123456789012345678901234567890]}}`,
	},
	"event?event=A(str,str,str)&data=%6Eull,,a%2Cb%26+é%2A": {`{"source":"event","data":{"event":"A(str,str,str)","data":["null","","a,b&+é*"]}}`},
}

func respell(s string) (string, error) {
	if strings.HasPrefix(s, "{") {
		return FromObject(json.RawMessage(s))
	}
	return Canonical(s)
}

func TestSpellings(t *testing.T) {
	for want, others := range spellings {
		for _, s := range append(others, want) {
			if got, err := respell(s); got != want {
				t.Errorf("%s gives %q (%v), want %q", s, got, err, want)
			}
		}
		if got := HasStart(want); got != strings.Contains(want, "from_height") {
			t.Errorf("HasStart(%q) = %v", want, got)
		}
	}
}

func TestRefusals(t *testing.T) {
	for s, want := range map[string]string{
		"blocks":                            "block or event",
		"event":                             "needs a filter",
		"event?event=Transfer":              "must be a signature",
		"event?addr=" + contract:            "must be a signature",
		"event?event=A(address)":            "the types are",
		"event?event=A()&addr=hx00":         "contract's address",
		"event?event=A()&addr=":             "addr is empty",
		"event?event=A(int)&data=1&data=2":  "twice",
		"event?event=A(int)&data=1,2":       "has 1 parameters",
		"event?event=A(int)&data=1.5":       "whole number",
		"event?event=A(Address,int)&data=5": "through indexed and then data",
		"event?event=A(str)&data=%ff":       "UTF-8",
		"event?event=A(str)&data=100%":      "%25",
		"block?height=1":                    "no parameter",
		"block?from_height=-1":              "block height",
		"block?from_height=1&from_height=2": "one block height",

		`{"source":"block","from_height":1e30}`:                  "block height",
		`{"source":"block","height":1}`:                          `unknown field "height"`,
		`{"source":"event","data":"A()"}`:                        "unexpected string",
		`{"source":"event","data":{"event":"A()","data":[[1]]}}`: "a value must be",
	} {
		if got, err := respell(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %q, %v; want an error with %q", s, got, err, want)
		}
	}
}

func TestFilterOnTheWire(t *testing.T) {
	n, err := Parse("event?event=A(str,int,bool)&addr=" + contract + "&indexed=null&data=-240,false")
	if err != nil {
		t.Fatal(err)
	}
	got, err := json.Marshal(n.Filters[0])
	if want := `{"event":"A(str,int,bool)","addr":"` + contract + `","indexed":[null],"data":["-0xf0","0x0"]}`; string(got) != want {
		t.Errorf("got %s (%v), want %s", got, err, want)
	}
}

func TestAnyTextSurvivesAndOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		texts := rapid.SliceOfN(rapid.OneOf(rapid.String(), rapid.StringMatching(`null|[%&,=*?+ 2C]{0,4}`)), 1, 4).Draw(t, "texts")
		spell := func(texts []string) string {
			var filters []Filter
			for _, text := range texts {
				filters = append(filters, Filter{Event: "A(str)", Data: []*string{&text}})
			}
			object, _ := json.Marshal(map[string]any{"source": Event, "data": filters})
			name, err := FromObject(object)
			if err != nil {
				t.Fatal(err)
			}
			return name
		}
		name := spell(texts)
		if other := spell(rapid.Permutation(texts).Draw(t, "shuffled")); other != name {
			t.Fatalf("%q differs from %q", other, name)
		}
		n, err := Parse(name)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, f := range n.Filters {
			got = append(got, *f.Data[0])
		}
		slices.Sort(got)
		slices.Sort(texts)
		if !slices.Equal(got, slices.Compact(texts)) {
			t.Fatalf("%q holds %q", name, got)
		}
	})
}

func FuzzName(f *testing.F) {
	for name, others := range spellings {
		for _, s := range append(others, name) {
			f.Add(s)
		}
	}
	f.Fuzz(func(t *testing.T, s string) {
		name, err := respell(s)
		if err != nil {
			return
		}
		if again, err := Canonical(name); again != name {
			t.Fatalf("%q respelled is %q (%v)", name, again, err)
		}
		if !utf8.ValidString(name) || strings.ContainsAny(name, "\x00\n *") {
			t.Fatalf("%q is not fit for a channel", name)
		}
	})
}

func FuzzParseSignature(f *testing.F) {
	f.Add("Transfer(Address, Address,int)")
	f.Add("A()")
	f.Fuzz(func(t *testing.T, s string) {
		sig, err := ParseSignature(s)
		if err != nil {
			return
		}
		if again, err := ParseSignature(sig.String()); err != nil || !reflect.DeepEqual(again, sig) {
			t.Fatalf("%q became %+v, then %+v (%v)", s, sig, again, err)
		}
	})
}
