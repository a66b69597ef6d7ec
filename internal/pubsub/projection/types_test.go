package projection_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter/form"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// typed is a table whose columns do not compare as they are spelled.
const typed = "cdc:public.typed"

func describeTyped() table.Info {
	column := func(name string, class table.Class, c table.Comparison) table.Column {
		return table.Column{Name: name, Type: "some type", Class: class, Identity: true, Comparison: c}
	}
	mail := column("mail", table.Other, table.Comparison{Form: form.LowerSimple})
	number := column("n", table.Number, table.Comparison{})
	return table.Info{Name: "public.typed", Columns: []table.Column{
		mail,
		column("mood", table.Other, table.Comparison{Labels: []string{"sad", "ok", "happy"}}),
		column("at", table.Other, table.Comparison{Form: form.Timestamp}),
		column("ids", table.Document, table.Comparison{Form: number.Form.Array(), Element: &number}),
		column("mails", table.Document, table.Comparison{Form: mail.Form.Array(), Element: &mail}),
		column("who", table.Document, table.Comparison{Fields: []table.Column{mail, number}}),
		column("doc", table.Document, table.Comparison{Form: form.JSON}),
		column("box", table.Other, table.Comparison{NoEquality: "it is a box", NoOrder: "it has no order"}),
		column("latin", table.Other, table.Comparison{OnlyASCII: true}),
		column("greek", table.Text, table.Comparison{OrdersOnlyASCII: true}),
	}}
}

func insertWith(member string) string { return `{"op":"insert","record":{` + member + `}}` }

func TestAColumnComparesAsItsTypeDoes(t *testing.T) {
	const visible = "(shown)"
	large := strings.Repeat(`"other",`, 200)
	for _, c := range []struct{ filter, member, shown string }{
		{`"mail":"Ann"`, `"mail":"aNN"`, visible},
		{`"mail":{"$ne":"Ann"}`, `"mail":"aNN"`, hidden},
		{`"who.mail":"Ann"`, `"who":{"mail":"aNN"}`, visible},
		{`"who.mail":"Ann"`, `"who":null`, hidden},
		{`"who":{"n":"1","mail":null}`, `"who":{"mail":null,"n":1}`, visible},
		{`"mood":{"$gt":"ok"}`, `"mood":"happy"`, visible},
		{`"mood":{"$lt":"ok"}`, `"mood":null`, hidden},
		{`"mood":{"$gt":"ok"}`, `"mood":"new"`, unknown},
		{`"mood":{"$ne":"ok"}`, `"mood":"new"`, visible},
		{`"at":"2020-01-01T00:00:00"`, `"at":"2020-01-01T00:00:00+00:00"`, unknown},
		{`"ids":{"$contains":"2"}`, `"ids":[[1],[2]]`, visible},
		{`"ids":{"$contains":[null]}`, `"ids":[null]`, hidden},
		{`"ids":{"$contains":[]}`, `"ids":null`, hidden},
		{`"ids":{"$contains":1}`, `"ids":1`, unknown},
		{`"ids":["1",null]`, `"ids":[1,null]`, visible},
		{`"mails":{"$contains":"Ann"}`, `"mails":[` + large + `"aNN"]`, visible},
		{`"doc.tags":{"$contains":"a"}`, `"doc":{"tags":["a"]}`, visible},
		{`"doc.n":{"$gt":1}`, `"doc":{"n":"NaN"}`, hidden},
		{`"box":null`, `"box":null`, visible},
	} {
		data := insertWith(c.member)
		got := shown(t, newFixture().project(t, typed, `"filter":{`+c.filter+`}`), jsonEvent(data))
		want.Equal(t, c.filter+" on "+c.member, strings.Replace(got, data, visible, 1), c.shown)
	}
}

func TestAComparisonThatCannotBeExactIsRefusedWithItsFix(t *testing.T) {
	for condition, text := range map[string]string{
		`"ids":1`:                  `write {"ids":{"$contains":1}}`,
		`"ids":{"$in":[[1],2]}`:    "$contains",
		`"ids.0":1`:                "$contains",
		`"mail":{"$contains":"a"}`: "use $in",
		`"mail":"ა"`:               "column of type text",
		`"latin":"é"`:              "column of type text",
		`"greek":{"$gt":"α"}`:      "ASCII",
		`"box":"(1,1)"`:            "it is a box",
		`"box":{"$gt":"(1,1)"}`:    "it has no order",
		`"who.age":1`:              "names no field",
		`"who":{"n":1}`:            `as in "who.mail"`,
		`"mails":["a","b","c","d","e","f","g","h","i"]`: "with 8 values",
	} {
		_, err := plan(t, typed, `"filter":{`+condition+`}`)
		want.Refusal(t, err, pubsub.InvalidFilter, text)
	}
}

func TestTheIndexComparesAsTheFilterDoes(t *testing.T) {
	for _, c := range []struct {
		filter, member string
		offers         int
	}{
		{`"mail":"Ann"`, `"mail":"aNN"`, 1},
		{`"mail":"Ann"`, `"mail":"Bob"`, 0},
		{`"at":"2020-01-01T00:00:00"`, `"at":"2021-01-01T00:00:00+00:00"`, 1},
	} {
		p := newFixture().project(t, typed, `"filter":{`+c.filter+`}`)
		want.Equal(t, "the offers of "+c.member, offers(t, p, jsonEvent(insertWith(c.member))), c.offers)
	}
}

func TestAPlanOfTheFirstReleaseStillWorks(t *testing.T) {
	var stored projection.Plan
	want.NoError(t, json.Unmarshal([]byte(`{"filter":{"at":{"$gt":"2020-01-01T00:00:00"}},"columns":null,"kinds":{"at":2}}`), &stored))
	p := want.Must(newFixture().New(channel(typed), stored))
	later := insertWith(`"at":"2021-01-01T00:00:00"`)
	for data, expected := range map[string]string{later: later, insertWith(`"at":"2019-01-01T00:00:00"`): hidden, insertWith(`"at":1`): unknown} {
		want.Equal(t, data, shown(t, p, jsonEvent(data)), expected)
	}
}

func TestAPlanThatTakesOnAnothersFilterComparesAsThatOneDoes(t *testing.T) {
	group := want.Must(plan(t, typed, `"filter":{"mail":"Ann","mood":{"$gt":"ok"}}`))
	member := projection.Plan{Filter: group.Filter, Labels: map[string][]string{"mood": {"sad", "ok"}}}
	data := insertWith(`"mail":"aNN","mood":"happy"`)
	want.Equal(t, "what is shown", shown(t, want.Must(newFixture().New(channel(typed), member.WithTypesOf(group))), jsonEvent(data)), data)
}
