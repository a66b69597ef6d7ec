package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"testing"

	"github.com/coder/websocket"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

func TestSubscriptionsOfOneConnection(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	s := g.Dial("", "")
	equal(t, "ref", s.Subscribe("local:room:1", obj{"ref": 7}).Get("ref"), "7")
	equal(t, "channel", s.Subscribe("room:1", nil).Channel, "room:1") // A repeat doubles nothing.
	s.Refused("bad_request", "room:1", obj{"filter": obj{"a": 1}})
	s.Send(obj{"type": "subscribe", "channel": obj{"name": "room:1", "backend": "default"}, "id": "second", "limit": 2})
	s.Expect("Y_CONNECTED", "id", "second")

	for n := range 2 {
		g.Publish("room:1", n)
		s.Expect("Y_EVENT", "id", "", "data", strconv.Itoa(n))
		s.Expect("Y_EVENT", "id", "second", "data", strconv.Itoa(n))
	}
	s.Expect("Y_DISCONNECTED", "id", "second", "reason", "limit")
	s.Subscribe("room:*", obj{"id": "second"})
	s.Send(obj{"type": "unsubscribe", "channel": "room:1", "ref": "u"})
	s.Expect("Y_DISCONNECTED", "channel", "room:1", "reason", "unsubscribed", "ref", "u")
	g.Publish("rooms", 1)
	g.Publish("room:1", 2)
	s.Expect("Y_EVENT", "id", "second", "channel", "room:*", "topic", "room:1")
	s.Send(obj{"type": "unsubscribe", "id": "second"})
	s.Expect("Y_DISCONNECTED", "id", "second")
	s.Send(obj{"type": "unsubscribe", "id": "second"})
	s.Expect("Y_ERROR", "code", "not_found")
}

func TestBadFramesLeaveTheConnectionAlive(t *testing.T) {
	t.Parallel()
	s := h.Start(t).Dial("", "")
	for frame, code := range map[string]string{
		`{"ref":1,"type":"subscribe"`:                                        "bad_request",
		`{"ref":1,"type":"dance"}`:                                           "bad_request",
		`{"ref":1,"type":"subscribe","channel":"a","filtre":{}}`:             "bad_request",
		`{"ref":1,"type":"subscribe","channel":"a","limit":"2"}`:             "bad_request",
		`{"ref":1,"type":"subscribe","channel":"a","since":"7"}`:             "bad_request",
		`{"ref":1,"type":"subscribe","channel":"a","snapshot":true}`:         "bad_request",
		`{"ref":1,"type":"subscribe","channel":"a","group":""}`:              "bad_request",
		`{"ref":1,"type":"subscribe"}`:                                       "invalid_channel",
		`{"ref":1,"type":"subscribe","channel":"kafka:a"}`:                   "unknown_adapter",
		`{"ref":1,"type":"subscribe","channel":{"adapter":"x","name":"a"}}`:  "unknown_adapter",
		`{"ref":1,"type":"subscribe","channel":"cdc:todos"}`:                 "unknown_namespace",
		`{"ref":1,"type":"subscribe","channel":"a","filter":{"a":{"$x":1}}}`: "invalid_filter",
		`{"ref":1,"type":"publish","channel":"a"}`:                           "bad_request",
		`{"ref":1,"type":"ack","delivery":"x"}`:                              "not_found",
	} {
		s.Send(frame)
		s.Expect("Y_ERROR", "code", code, "ref", "1")
	}
	for _, frame := range []string{"", "[]", "null", "\"\xff\""} {
		s.Send(frame)
		s.Expect("Y_ERROR", "code", "bad_request")
	}
	if err := s.Conn.Write(context.Background(), websocket.MessageBinary, []byte("{}")); err != nil {
		t.Fatal(err)
	}
	s.Expect("Y_ERROR", "code", "bad_request")
	s.Sync()
}

func TestPublishTheInstantThatConnectedArrives(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	s := g.Dial("", "")
	for i := range 200 {
		s.Subscribe(fmt.Sprint("c", i), nil)
		s.Expect("Y_EVENT", "cursor", g.Publish(fmt.Sprint("c", i), i))
	}
}

func TestPublishesOverASocketKeepTheirOrder(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	reader, writer := g.Subscribe("c", nil), g.Dial("", "")
	for i := range 1000 {
		writer.Send(obj{"type": "publish", "channel": "c", "data": i, "ref": i})
	}
	writer.Send(obj{"type": "publish", "channel": "c", "data": "/w==", "encoding": "base64"})
	for i := range 1000 {
		reader.Expect("Y_EVENT", "data", strconv.Itoa(i), "cursor", writer.Expect("Y_OK", "ref", strconv.Itoa(i)).Cursor)
	}
	reader.Expect("Y_EVENT", "data", "/w==", "encoding", "base64")
	writer.Sync() // A publish with no ref has no answer.
}

func TestPingGivesACursorForEverySubscription(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Config("limits: {ping_interval: 50ms}"))
	s := g.Dial("", "channel=quiet&channel=busy")
	s.Expect("Y_CONNECTED", "channel", "quiet")
	s.Expect("Y_CONNECTED", "channel", "busy")
	seen := g.Publish("busy", 1)
	s.Expect("Y_EVENT")
	s.Pings = true
	ping := s.Expect("Y_PING")
	if ping.Cursor < seen {
		t.Fatalf("the ping's cursor %s is before the event's, %s", ping.Cursor, seen)
	}
	s.Close()
	g.Publish("quiet", 2)
	g.Publish("busy", 3)
	g.Publish("quiet", 4)
	s = g.Dial("", "channel=busy&channel=quiet&since="+ping.Cursor)
	s.Expect("Y_CONNECTED")
	s.Expect("Y_CONNECTED")
	for _, n := range []string{"2", "3", "4"} {
		s.Expect("Y_EVENT", "data", n)
	}
}

func TestServerSentEvents(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Config("limits: {ping_interval: 50ms, body_timeout: 2s}"))
	const query = "channel=a&channel=b"
	e := g.Events(query, "")
	equal(t, "buffering", e.Header.Get("X-Accel-Buffering"), "no")
	e.Expect("Y_CONNECTED", "channel", "a")
	e.Expect("Y_CONNECTED", "channel", "b")
	e.Pings = true
	for range 50 { // Heartbeats keep it open, past the time that a request may take.
		e.Expect("Y_PING")
	}
	e.Close()
	for i := range 40 {
		g.Publish([]string{"a", "b", "b"}[i%3], i)
	}
	for i := 0; i < 40; { // It is dropped again and again in the middle of a replay.
		e = g.Events(query+"&since=oldest", e.LastID)
		e.Expect("Y_CONNECTED")
		e.Expect("Y_CONNECTED")
		for end := min(40, i+7); i < end; i++ {
			equal(t, "id", e.Expect("Y_EVENT", "data", strconv.Itoa(i)).Cursor, e.LastID)
		}
		e.Close()
	}

	e = g.Events("channel=a&since=oldest&limit=1", "")
	e.Expect("Y_CONNECTED")
	e.Expect("Y_EVENT", "data", "0")
	e.Expect("Y_DISCONNECTED", "reason", "limit")
	if f, err := e.Read(t.Context()); err == nil {
		t.Fatalf("the stream goes on after its limit: %s", f.Text)
	}
	g.Do(400, req{Method: "GET", Path: "/v1/events"})
	g.Do(400, req{Method: "GET", Path: "/v1/events?channel=a&channel=pg:b"})
	g.Do(400, req{Method: "GET", Path: "/v1/events?channel=a&group=g"})
}

func TestFiltersHoldLiveAndOnReplay(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	filters := map[string][]int{
		`{"owner":42}`: {0, 1},
		`{"owner":{"$in":[42.0,7]},"total":{"$gte":10}}`: {1, 2},
		`{"$or":[{"state":"paid"},{"meta.rush":true}]}`:  {2, 3},
		`{"owner":null}`:             {4},
		`{"owner":9007199254740993}`: {3},
	}
	sockets := map[string]*h.Socket{}
	for filter := range filters {
		sockets[filter] = g.Subscribe("c", obj{"filter": json.RawMessage(filter)})
	}
	for _, data := range []string{
		`{"n":0,"owner":42,"total":9.99}`, `{"n":1,"owner":4.2e1,"total":10}`, `{"n":2,"owner":7,"total":11,"state":"paid"}`,
		`{"n":3,"owner":9007199254740993,"meta":{"rush":true}}`, `{"n":4}`, `{"n":5,"owner":9007199254740992}`, `{"n":6,"owner":"42"}`,
	} {
		g.Publish("c", data)
	}
	for filter, want := range filters {
		for _, s := range []*h.Socket{sockets[filter], g.Subscribe("c", obj{"filter": json.RawMessage(filter), "since": "oldest"})} {
			for _, n := range want {
				s.Expect("Y_EVENT", "data.n", strconv.Itoa(n))
			}
			s.Sync()
		}
	}
}
