package form_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter/form"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// ascending has values as a record spells them, in Postgres's order. Equal values are joined by " = ".
var ascending = map[form.Form][]string{
	form.Date:        {"-infinity", "0100-01-01 BC", "0044-01-01 BC", "0044-03-15 BC", "0001-01-01", "9999-12-31", "5874897-12-31", "infinity"},
	form.Timestamp:   {"2020-01-01T00:00:00 BC", "2020-01-01T00:00:00", "2020-01-01T00:00:00.25", "2020-01-01T00:00:00.5", "12020-01-01T00:00:00"},
	form.TimestampTZ: {"0001-01-01T00:00:00+00:00 BC", "2020-01-01T00:00:00+00:00", "2020-01-01T00:00:00.5+00:00", "infinity"},
	form.Time:        {"10:00:00", "10:00:00.25", "10:00:00.5", "24:00:00"},
	form.TimeTZ:      {"00:00:00+15:59", "10:00:00+02", "08:00:00+00", "07:00:00-01", "24:00:00-15:59:59"},
	form.Interval: {"-infinity", "-178000000 years", "-1 days +00:00:00.5", "-00:00:00.25", "00:00:00", "1 day = 24:00:00",
		"11 mons = 330 days = 1 year -30 days", "2562047788:00:54.775807", "178000000 years", "infinity"},
	form.Money:       {"-$92,233,720,368,547,758.08", "-$3.00", "$0.05", "$9.00", "$1,000.50"},
	form.Network:     {"9.0.0.0/24", "10.0.0.200/8", "10.0.0.9", "10.0.0.10 = 10.0.0.10/32", "::/0", "::ffff:1.2.3.4"},
	form.Padded:      {" = ", "a = a  ", "a\t"},
	form.Byte:        {"", `\`, "~", `\303`},
	form.Unsigned:    {"9", "10"},
	form.LSN:         {"9/0", "9/A0", "10/0"},
	form.LowerASCII:  {"_", "a = A", "É", "é"},
	form.LowerSimple: {"i = İ", "k = \u212a", "é = É", "ασ = ΑΣ"},
	form.LowerFull:   {"i", "i\u0307 = İ", "ας = ΑΣ", "ασ"},
}

func quote(text string) string { return string(jsonx.AppendString(nil, text)) }

func matches(f form.Form, value, op, operand string) bool {
	parsed := want.Must(filter.Parse(fmt.Appendf(nil, `{"v":{%q:%s}}`, op, quote(operand)), filter.Trusted))
	parsed.SetTypes(map[string]form.Form{"v": f}, nil)
	return parsed.Match(filter.NewDoc(jsonx.Object{{Name: "v", Value: quote(value)}}), true)
}

func TestValuesCompareAsInPostgres(t *testing.T) {
	for f, groups := range ascending {
		rank := map[string]int{}
		for i, group := range groups {
			for value := range strings.SplitSeq(group, " = ") {
				rank[value] = i
			}
		}
		for a, i := range rank {
			for b, j := range rank {
				got := []bool{matches(f, a, "$lt", b), matches(f, a, "$eq", b), matches(f, a, "$gt", b)}
				want.Equal(t, fmt.Sprintf("%q against %q as %s", a, b, f), got, []bool{i < j, i == j, i > j})
			}
		}
	}
}

func TestAValueOfAnotherTypeDoesNotFit(t *testing.T) {
	for f, value := range map[form.Form]string{
		form.Date: `"2020-01-01T00:00:00"`, form.Timestamp: `"2020-01-01T00:00:00+00:00"`, form.TimestampTZ: `"2020-01-01T00:00:00"`,
		form.Time: `"10:00:00+02"`, form.TimeTZ: `"10:00:00"`, form.Interval: `""`, form.UUID: `"ann"`, form.Network: `"host"`, form.Money: `"5"`,
		form.Padded: `1`, form.Form("").Array(): `"a"`, form.Date.Array(): `[["2020-01-01"],["soon"]]`, "of a later release": `"a"`,
	} {
		_, fits := f.Canonical(value)
		want.Equal(t, fmt.Sprintf("%s as %s", value, f), fits, false)
	}
}

func TestOnlyLettersWhoseCaseIsSettledCanBeLowered(t *testing.T) {
	want.Equal(t, "common letters", form.LowerSimple.CanLower("Ann.ÉßŁİșΣςЖệ名前@example.com"), true)
	want.Equal(t, "Georgian, which got its capitals in 2018", form.LowerSimple.CanLower("ა"), false)
	want.Equal(t, "Georgian where only ASCII is lowered", form.LowerASCII.CanLower("ა"), true)
}

// A column can change to any type, so every form must cope with any value.
func FuzzCanonical(f *testing.F) {
	for name, groups := range ascending {
		for _, value := range groups {
			f.Add(string(name), quote(value))
			f.Add(string(name.Array()), "[null,["+quote(value)+"]]")
		}
	}
	f.Add(string(form.Float4), "1e99")
	f.Add(string(form.NumericRange), `"[1.0,2.50)"`)
	f.Fuzz(func(t *testing.T, name, value string) {
		clean, err := jsonx.Clean([]byte(value), 16)
		if err != nil {
			return
		}
		if canonical, fits := form.Form(name).Canonical(string(clean)); fits && !json.Valid([]byte(canonical)) {
			t.Fatalf("%s as %s gives %s, which is not JSON", clean, name, canonical)
		}
	})
}
