package projection_test

import (
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

const (
	inserted  = `{"op":"insert","key":{"id":1},"record":{"id":1,"owner":1,"title":"a"}}`
	deleted   = `{"op":"delete","key":{"id":1},"old":{"id":1,"owner":1,"title":"a"}}`
	truncated = `{"op":"truncate","table":"items"}`
	retitled  = `{"op":"update","key":{"id":1},"record":{"id":1,"owner":1,"title":"b"},"old":{"id":1,"owner":1,"title":"a"},` +
		`"changes":{"title":{"old":"a","new":"b"}},"omitted":["slug"]}`
	// In handedOver, the row goes from owner 1 to owner 2, and gets a new id.
	handedOver = `{"op":"update","key":{"id":2},"old_key":{"id":1},"record":{"id":2,"owner":2},"old":{"id":1,"owner":1},` +
		`"changes":{"id":{"old":1,"new":2},"owner":{"old":1,"new":2}},"xid":7}`
	entered = `{"op":"insert","key":{"id":2},"record":{"id":2,"owner":2},"xid":7}`
	left    = `{"op":"delete","key":{"id":1},"old":{"id":1,"owner":1},"xid":7}`
)

func TestWhatAFilterShowsOfAChange(t *testing.T) {
	const first, second = `"filter":{"owner":1}`, `"filter":{"owner":2}`
	checkSights(t, items, []sight{
		{"an insert that matches", first, inserted, inserted},
		{"no other insert", second, inserted, hidden},
		{"a delete that matched", first, deleted, deleted},
		{"no other delete", second, deleted, hidden},
		{"an update within the filter", first, retitled, retitled},
		{"no update outside it", second, retitled, hidden},
		{"a row that starts to match as an insert without its old values", second, handedOver, entered},
		{"a row that stops matching as a delete without its new values", first, handedOver, left},
		{"every truncate", second, truncated, truncated},
	})
}

func TestAFilterOnTheKeyNeedsNoOldRow(t *testing.T) {
	const rekeyed = `{"op":"update","key":{"id":2},"old_key":{"id":1},"record":{"id":2},"unchanged":["title"]}`
	checkSights(t, keyOnly, []sight{
		{"a delete", `"filter":{"id":1}`, `{"op":"delete","key":{"id":1}}`, `{"op":"delete","key":{"id":1}}`},
		{"a row that leaves", `"filter":{"id":1}`, rekeyed, `{"op":"delete","key":{"id":1}}`},
		{"a row that enters", `"filter":{"id":2}`, rekeyed, `{"op":"insert","key":{"id":2},"record":{"id":2},"unchanged":["title"]}`},
	})
}

func TestAFilterDoesNotGuessAtAChangeThatItCannotJudge(t *testing.T) {
	insertOf := func(members string) string { return `{"op":"insert","record":{` + members + `}}` }
	checkSights(t, items, []sight{
		{"its column was dropped", `"filter":{"owner":{"$ne":1}}`, insertOf(`"id":1`), unknown},
		{"its document was dropped", `"filter":{"meta.a":null}`, insertOf(`"id":1`), unknown},
		{"its column left the replica identity", `"filter":{"owner":1}`, `{"op":"delete","key":{"id":1}}`, unknown},
		{"a number became text", `"filter":{"owner":1}`, insertOf(`"owner":"1"`), unknown},
		{"text became a number", `"filter":{"title":"1"}`, insertOf(`"title":1`), unknown},
		{"a boolean became a number", `"filter":{"done":true}`, insertOf(`"done":1`), unknown},
		{"but null fits every type", `"filter":{"owner":1}`, insertOf(`"owner":null`), hidden},
		{"and NaN is a number", `"filter":{"owner":1}`, insertOf(`"owner":"NaN"`), hidden},
	})
}

func TestOpsAndIgnoreJudgeAChangeAsTheSubscriberSeesIt(t *testing.T) {
	const withoutOldRow = `{"op":"update","key":{"id":1},"record":{"id":1,"title":"b"}}`
	checkSights(t, items, []sight{
		{"a listed op", `"ops":["insert"]`, inserted, inserted},
		{"no other op", `"ops":["insert"]`, truncated, hidden},
		{"a row that enters is an insert", `"ops":["insert"],"filter":{"owner":2}`, handedOver, entered},
		{"a row that leaves is no update", `"ops":["update"],"filter":{"owner":1}`, handedOver, hidden},
		{"no update of only ignored and generated columns", `"ignore":["title"]`, retitled, hidden},
		{"an update of another column too", `"ignore":["owner"]`, handedOver, handedOver},
		{"an update whose changes are not known", `"ignore":["title"]`, withoutOldRow, withoutOldRow},
		{"a row that leaves by an ignored column", `"ignore":["id","owner"],"filter":{"owner":1}`, handedOver, left},
	})
	checkSights(t, "cdc:public.*", []sight{{"ops on a prefix", `"ops":["delete"]`, inserted, hidden}})
}

func TestColumnsApplyToEveryPartOfAChangeAndKeepTheKey(t *testing.T) {
	checkSights(t, items, []sight{
		{"the client's", `"columns":["owner"]`, retitled, `{"op":"update","key":{"id":1},"record":{"id":1,"owner":1},"old":{"id":1,"owner":1},"changes":{}}`},
		{"the grant's", `"grantColumns":[]`, deleted, `{"op":"delete","key":{"id":1},"old":{"id":1}}`},
		{"the client's within the grant's", `"grantColumns":["owner","title"],"columns":["title"]`, inserted, `{"op":"insert","key":{"id":1},"record":{"id":1,"title":"a"}}`},
		{"lists of names", `"columns":["title","meta"]`, `{"op":"update","unchanged":["title","due","meta"]}`, `{"op":"update","unchanged":["title","meta"]}`},
		{"a field of a later release", `"columns":["title"]`, `{"op":"insert","lsn":"0/1","extra":{"owner":1}}`, `{"op":"insert","lsn":"0/1"}`},
	})
}

func TestOneUpdateLooksDifferentToEachOfItsSubscribers(t *testing.T) {
	f, e := newFixture(), jsonEvent(handedOver)
	for request, expected := range map[string]string{``: handedOver, `"filter":{"owner":1}`: left, `"filter":{"owner":2}`: entered} {
		want.Equal(t, "the change with "+request, shown(t, f.project(t, items, request), e), expected)
	}
}

func TestATransformerGetsOnlyWhatTheGrantShowsOfAChange(t *testing.T) {
	checkSights(t, items, []sight{
		{"its columns", `"transformer":"wrap","grantFilter":{"owner":1},"grantColumns":[]`, inserted, `{"in":{"op":"insert","key":{"id":1},"record":{"id":1}}}`},
		{"its rows", `"transformer":"wrap","grantFilter":{"owner":2}`, inserted, hidden},
	})
}

func TestAnUndecodableChangeIsHiddenAndReported(t *testing.T) {
	const bad = `{"op":"insert","record":{"title":"bad"}}`
	f := newFixture()
	_, verdict := f.project(t, items, `"transformer":"wrap"`).Frame(jsonEvent(bad))
	want.Equal(t, "the verdict", verdict, projection.Hide)
	want.Equal(t, "the reports", f.undecodable, []string{bad})
}
