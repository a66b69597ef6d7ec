package integration

import (
	"fmt"
	"net/url"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"unicode/utf16"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

func TestCurlReachesAWebSocket(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	printed(t, g, "listening on "+g.URL)
	s := g.Subscribe("news", nil)
	out, err := exec.Command("curl", "-sS", "--fail-with-body", "--noproxy", "*", "-d", `{"n": 9007199254740993.10}`, g.URL+"/v1/channels/local:news/messages").CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	f := s.Expect("Y_EVENT", "channel", "news", "data", `{"n":9007199254740993.10}`)
	equal(t, "curl's output", string(out), `{"channel":"news","cursor":"`+f.Cursor+`"}`+"\n")
}

func utf16Of(text string, bigEndian bool) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

func TestBodiesAreReadByTheirType(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	s := g.Subscribe("c", nil)
	const form, text, value = "application/x-www-form-urlencoded", "{\r\n\"a\": \"é😀<\"\r\n}\r\n", `{"a":"é😀<"}`
	for _, c := range []struct{ contentType, body, data, encoding string }{
		{"application/json", text, value, ""},
		{"Application/JSON; Charset=UTF-8", "\uFEFF" + text, value, ""},
		{"application/vnd.api+json", text, value, ""},
		{"application/json", utf16Of("\uFEFF"+text, false), value, ""},
		{"application/json", utf16Of(text, true), value, ""},
		{form, utf16Of("\uFEFF"+text, true), value, ""},
		{"", text, value, ""},
		{"application/json; charset=ISO-8859-1", "\"\xe9\"", `"é"`, ""},
		{"application/json", "null", "null", ""},
		{form, "a=1&b=2", `"a=1&b=2"`, ""},
		{form, "", `""`, ""},
		{"text/plain", "42", `"42"`, ""},
		{"TEXT/csv; charset=latin1", "\xe9\r\n\x1b", `"é\r\n\u001b"`, ""},
		{"image/png", "\x89PNG\x00", `"iVBORwA="`, "base64"},
	} {
		g.Do(200, req{Method: "POST", Path: "/v1/channels/c/messages", Body: c.body, Header: map[string]string{"Content-Type": c.contentType}})
		equal(t, c.contentType, string(s.Expect("Y_EVENT", "encoding", c.encoding).Data), c.data)
	}
	for _, c := range []struct{ contentType, body, cause string }{
		{"application/json", "{\n\"a\":}", "line 2"},
		{"application/json", "", "not valid JSON"},
		{form, "one\ncaf\xe9", "line 2 is not UTF-8"},
		{"text/plain; charset=klingon", "x", "klingon"},
		{"text/plain; charset=utf-16le", "a\x00\x00\xd8", "not valid UTF-16"},
		{"text/plain; charset", "x", "Content-Type"},
	} {
		r := g.Do(400, req{Method: "POST", Path: "/v1/channels/c/messages", Body: c.body, Header: map[string]string{"Content-Type": c.contentType}})
		contains(t, r.Get("detail"), c.cause)
	}
	s.Sync()
}

func TestBadPublishesAreRefused(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	for channel, code := range map[string]string{
		"pg:jobs": "unknown_adapter", "Redis:x": "unknown_adapter", "redis.cache:x": "unknown_namespace", "room:*": "invalid_channel",
		"cdc:todos": "read_only", "system:invalid": "read_only", "local:": "invalid_channel", strings.Repeat("x", 256): "invalid_channel",
	} {
		equal(t, channel, g.Do(400, req{Method: "POST", Path: h.Path(channel, "messages"), Body: "1"}).Get("code"), code)
	}
	equal(t, "code", g.Do(404, req{Method: "POST", Path: "/v1/channels/a/b/messages"}).Get("code"), "not_found")
	equal(t, "Allow", g.Do(405, req{Method: "DELETE", Path: "/v1/channels/a/messages"}).Header.Get("Allow"), "GET, POST")
	for _, query := range []string{"limit=0", "limit=many", "since=yesterday", "filter=%7", "filter=[1]", "transformer=none"} {
		g.Do(400, req{Method: "GET", Path: "/v1/channels/a/messages?" + query})
	}
}

func TestOddNamesStayNames(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	for _, name := range []string{"a/b", "100%25", "a b.>", "local:redis:x", "<b>\n\x1b[31m", "..", "é?#"} {
		s, events := g.Subscribe(name, nil), g.Events("channel="+url.QueryEscape(name), "")
		g.Publish(name, "line one\n\nid: 7\rdata: two")
		s.Expect("Y_EVENT", "channel", name)
		events.Expect("Y_CONNECTED")
		events.Expect("Y_EVENT", "channel", name, "data", "line one\n\nid: 7\rdata: two")
	}
}

func TestIdempotencyKeys(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	publish := func(channel, key string) string {
		r, err := g.Try(req{Method: "POST", Path: h.Path(channel, "messages"), Body: key, Header: map[string]string{"Idempotency-Key": key}})
		if err != nil || r.Status != 200 {
			t.Errorf("publish: %v %s", err, r.Body)
		}
		return r.Get("cursor")
	}
	cursors := make([]string, 64)
	var wg sync.WaitGroup
	for i := range cursors {
		wg.Go(func() { cursors[i] = publish("a", strconv.Itoa(i%4)) })
	}
	wg.Wait()
	g.Kill()
	g.Start()
	for i, cursor := range cursors {
		equal(t, "a repeat's cursor", cursor, publish("a", strconv.Itoa(i%4)))
	}
	equal(t, "events", g.Get("/v1/channels/a/messages").Get("messages.#"), "4")
	if publish("b", "0") == cursors[0] {
		t.Fatal("a key holds across channels")
	}
}

func TestBatches(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	s := g.Subscribe("*", nil)
	var messages []obj
	for i := range 1000 {
		messages = append(messages, obj{"channel": fmt.Sprint("c", i%7), "data": i})
		if i >= 500 { // Keyed messages take another way to the disk.
			messages[i]["key"] = strconv.Itoa(i)
		}
	}
	messages[3]["channel"] = "cdc:todos"
	r := g.Do(200, req{Method: "POST", Path: "/v1/messages", Body: obj{"messages": messages}})
	equal(t, "the refused one", r.Get("results.3.error.code"), "read_only")
	for i := range messages {
		if i != 3 {
			s.Expect("Y_EVENT", "channel", "*", "topic", fmt.Sprint("c", i%7), "data", strconv.Itoa(i), "cursor", r.Get(fmt.Sprintf("results.%d.cursor", i)))
		}
	}
	messages[999]["key"] = "new"
	again := g.Do(200, req{Method: "POST", Path: "/v1/messages", Body: obj{"messages": messages[500:]}})
	equal(t, "a repeat's cursor", again.Get("results.0.cursor"), r.Get("results.500.cursor"))
	s.Expect("Y_EVENT", "data", "999", "cursor", again.Get("results.499.cursor"))
	g.Do(400, req{Method: "POST", Path: "/v1/messages", Body: `{"messages":[{"channel":"a"}]}`})
}

func TestHistoryIsPaged(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	g.PublishMany("a", 250, func(i int) any { return obj{"n": i, "odd": i%2 == 1} })
	g.PublishMany("b", 5, func(int) any { return 0 })
	g.Stop()
	g.Start()
	since, filter := "oldest", url.QueryEscape(`{"odd":true}`)
	for n := 1; n < 250; {
		r := g.Get("/v1/channels/a/messages?limit=50&filter=" + filter + "&since=" + since)
		equal(t, "gap", r.Get("gap"), "false")
		for i := 0; i < 50 && n < 250; i, n = i+1, n+2 {
			equal(t, "n", r.Get(fmt.Sprintf("messages.%d.data.n", i)), strconv.Itoa(n))
		}
		since = r.Get("cursor")
	}
	equal(t, "the page after the last", g.Get("/v1/channels/a/messages?since="+since).Get("messages"), "[]")
}
