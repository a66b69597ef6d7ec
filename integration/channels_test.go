package integration

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

func TestDefinitionsOutliveARestart(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.Put(h.Path("orders:*"), obj{"description": "all", "schema": obj{"type": "object", "required": []string{"id"}}, "forward": []string{"local:audit"}})
	g.Put(h.Path("orders:free"), obj{})
	g.Put(h.Path("audit", "groups", "g"), obj{"max_attempts": 2, "filter": obj{"id": obj{"$gt": 1}}})
	g.Kill()
	g.Start()

	refusal := g.Do(422, req{Method: "POST", Path: h.Path("orders:1", "messages"), Body: obj{"di": 1}})
	equal(t, "code", refusal.Get("code"), "invalid_message")
	contains(t, refusal.Get("detail"), "'id'")
	g.Publish("orders:free", obj{"id": 99}) // The longest definition wins, and has no forward.
	g.Publish("orders:free", "anything")
	g.Publish("orders:1", obj{"id": 1})
	g.Publish("orders:2", obj{"id": 2})
	g.Subscribe("audit", obj{"group": "g"}).Expect("Y_EVENT", "data.id", "2")
	equal(t, "forward", g.Get(h.Path("orders:*")).Get("forward"), `["audit"]`)
	equal(t, "max_attempts", g.Get(h.Path("audit", "groups")).Get("groups.0.max_attempts"), "2")
}

func TestBadDefinitionsAreRefused(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.Put(h.Path("a"), obj{"forward": []string{"b:1"}})
	g.Put(h.Path("b:*"), obj{"forward": []string{"c"}})
	for cause, definition := range map[string]obj{
		"c → a → b:1 → c":  {"forward": []string{"a"}},
		"c → c":            {"forward": []string{"c"}},
		"write to the":     {"forward": []string{"cdc:todos"}},
		"history: false":   {"forward": []string{"d"}, "history": false},
		"remote reference": {"schema": obj{"$ref": g.URL + "/openapi.json"}},
		"not followed":     {"schema": obj{"$ref": "file://" + g.Data + "/FORMAT"}},
		"cannot be used":   {"schema": obj{"type": "thing"}},
		"no transformer":   {"transformer": "none"},
		"histroy":          {"histroy": false},
	} {
		contains(t, g.Do(400, req{Method: "PUT", Path: h.Path("c"), Body: definition}).Get("detail"), cause)
	}
	g.Do(404, req{Method: "GET", Path: h.Path("c")})
}

func TestListingAndRemovingChannels(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.Put(h.Path("a"), obj{"description": "defined"})
	s, member := g.Subscribe("b", nil), g.Subscribe("b", obj{"group": "g"})
	g.Publish("c", 1)
	page := g.Get("/v1/channels?limit=2")
	equal(t, "a page", page.Get("channels.#.[channel,defined,subscribers,groups]"), `[["a",true,0,0],["b",false,2,1]]`)
	page = g.Get("/v1/channels?limit=2&after=" + page.Get("next"))
	equal(t, "the last page", page.Get("channels.#.[channel,events]")+page.Get("next"), `[["c",1]]`)

	for _, channel := range []string{"a", "b", "c"} {
		g.Do(204, req{Method: "DELETE", Path: h.Path(channel)})
		g.Do(404, req{Method: "DELETE", Path: h.Path(channel)})
	}
	s.Expect("Y_DISCONNECTED", "reason", "deleted")
	member.Expect("Y_DISCONNECTED", "reason", "deleted")
	member.Sync()
	equal(t, "groups", g.Get(h.Path("b", "groups")).Get("groups"), "[]")
}

func TestNoHistoryAndDeadLetters(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.Put(h.Path("typing"), obj{"history": false})
	s := g.Subscribe("typ*", nil)
	equal(t, "cursor", g.Publish("typing", 1), "")
	s.Expect("Y_EVENT", "topic", "typing", "cursor", "")
	equal(t, "history", g.Get(h.Path("typing", "messages")).Get("messages"), "[]")
	s.Refused("bad_request", "typing", obj{"group": "g"})

	member := g.Subscribe("typi*", obj{"group": "g"}) // A pattern brings the two together all the same.
	member.Expect("Y_EVENT", "cursor", g.Publish("typing", 2))

	letters := g.Subscribe("system:deadletter", nil)
	g.Put(h.Path("t*"), obj{"deadletter": true})
	g.Put(h.Path("system:deadletter"), obj{"forward": []string{"trash"}}) // Its copies have no subscriber either.
	g.Publish("type", "heard")
	g.Publish("talk", "unheard")
	letters.Expect("Y_EVENT", "data", `{"channel":"talk","reason":"no_subscriber","data":"unheard"}`)
	g.Await(h.Path("trash", "messages"), "messages.#", "1")
	g.Publish("talk", "again")
	letters.Expect("Y_EVENT", "data.data", "again")
}

func TestForwardsLoseNothingAcrossCrashes(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.Put(h.Path("from"), obj{"forward": []string{"to"}})
	f := follow(t, newCrowd(t), only(g), time.Hour, "to", nil)
	w := startWriters(t, 4, func(_ context.Context, writer int, n int64) error { return publishCounted(g, "from", writer, n) })
	for range 5 {
		w.awaitMore(t, 10)
		g.Kill()
		g.Start()
	}
	w.stop()
	g.Publish("from", obj{"writer": -1, "n": 0})
	f.awaitLast(t, `"writer":-1`)
	if err := checkPromise(f.all(), "data", w.counts(), false); err != nil {
		t.Fatal(err)
	}
}

func TestForwardsAndSchemasAcrossAdapters(t *testing.T) {
	t.Parallel()
	server := testserver.StartRedis(t)
	producer := redisClient(t, server)
	g := h.Start(t, h.Args("--redis", server.URL()))
	g.Put(h.Path("out"), obj{"forward": []string{"redis:in.1"}})
	g.Put(h.Path("redis:in.*"), obj{"transformer": "json", "schema": obj{"required": []string{"n"}}, "forward": []string{"back"}})
	g.Do(400, req{Method: "PUT", Path: h.Path("back"), Body: obj{"forward": []string{"out"}}})
	back, invalid := g.Subscribe("back", nil), g.Subscribe("system:invalid", nil)

	producer.Publish(t.Context(), "in.2", `{"m":1}`)
	invalid.Expect("Y_EVENT", "data.channel", "redis:in.*", "data.topic", "redis:in.2", "data.data", `{"m":1}`)
	g.Publish("out", obj{"m": 2})
	invalid.Expect("Y_EVENT", "data.channel", "out", "data.data.m", "2")
	g.Put(h.Path("redis:mail.*"), obj{"deadletter": true})
	g.Subscribe("redis:mail.heard", nil)
	g.Publish("redis:mail.heard", 1)
	g.Publish("redis:mail.unheard", 2)
	g.Await(h.Path("system:deadletter", "messages"), "messages.#.data.topic", `["redis:mail.unheard"]`)
	for n := range 20 {
		g.Publish("out", obj{"n": n})
	}
	for n := range 20 {
		back.Expect("Y_EVENT", "data.n", strconv.Itoa(n))
	}
}

func TestRequests(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	ask := func(query string) <-chan h.Response {
		answer := make(chan h.Response, 1)
		go func() {
			r, _ := g.Try(req{Method: "POST", Path: h.Path("sum", "requests") + query, Body: "[1,2]"})
			answer <- r
		}()
		return answer
	}
	expect := func(answer <-chan h.Response, status int, path, want string) {
		t.Helper()
		r := <-answer
		equal(t, string(r.Body), fmt.Sprint(r.Status, r.Get(path)), fmt.Sprint(status, want))
	}
	const patient = "?timeout=1m"
	tap := g.Subscribe("sum", nil)
	expect(ask(""), 503, "code", "no_responder")

	s := g.Subscribe("sum", obj{"respond": true, "id": "a"})
	answer := ask(patient)
	s.Send(obj{"type": "reply", "delivery": s.Expect("Y_REQUEST", "channel", "sum", "data", "[1,2]").Delivery, "data": 3})
	expect(answer, 200, "data", "3")
	answer = ask(patient)
	s.Send(obj{"type": "reply", "delivery": s.Expect("Y_REQUEST").Delivery, "error": obj{"why": "no"}})
	expect(answer, 502, "error.why", "no")
	expect(ask("?timeout=200ms"), 504, "code", "timeout")
	s.Send(obj{"type": "reply", "delivery": s.Expect("Y_REQUEST").Delivery, "data": "late"})

	s.Subscribe("s*", obj{"respond": true, "id": "b"})
	answer = ask(patient)
	first := s.Expect("Y_REQUEST")
	s.Send(obj{"type": "nack", "delivery": first.Delivery})
	second := s.Expect("Y_REQUEST")
	equal(t, "the same responder", first.Get("id") == second.Get("id"), false)
	s.Send(obj{"type": "nack", "delivery": second.Delivery})
	expect(answer, 503, "code", "no_responder")

	tap.Send(obj{"type": "request", "channel": "sum", "data": "q", "timeout": "1m", "ref": "r"})
	delivery := s.Expect("Y_REQUEST", "data", "q").Delivery
	tap.Send(obj{"type": "reply", "delivery": delivery, "data": "forged"})
	tap.Expect("Y_ERROR", "code", "not_found")
	s.Send(obj{"type": "reply", "delivery": delivery, "data": nil})
	tap.Expect("Y_REPLY", "ref", "r", "data", "null")
}

func TestPresenceAndConnectionEvents(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed)
	connections := g.Subscribe("system:connections", obj{"filter": obj{"sub": "b"}})
	join := func(sub string) *h.Socket {
		s := g.Dial(h.Grant(sub, "room", "subscribe", "presence"), "")
		s.Subscribe("room", obj{"presence": obj{"name": sub}})
		return s
	}
	a := join("a")
	a.Expect("Y_PRESENCE", "event", "state", "members", `[{"id":"a","meta":{"name":"a"}}]`)
	tab := join("b")
	tab.Expect("Y_PRESENCE", "members.#.id", `["a","b"]`)
	a.Expect("Y_PRESENCE", "event", "join", "member", `{"id":"b","meta":{"name":"b"}}`)
	id := connections.Expect("Y_EVENT", "data.event", "connect").Get("data.id")
	tab.Close()
	connections.Expect("Y_EVENT", "data.event", "disconnect", "data.id", id)
	join("b") // It is back within the grace,
	join("b").Close()

	join("c").Close() // and so the next that a hears is of c, which left later.
	a.Expect("Y_PRESENCE", "event", "join", "member.id", "c")
	a.Expect("Y_PRESENCE", "event", "leave", "member.id", "c")
	equal(t, "members", g.Get(h.Path("room", "presence")).Get("members.#.id"), `["a","b"]`)
}
