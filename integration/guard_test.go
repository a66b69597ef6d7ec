package integration

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

func TestAnOpenGatewayServesOnlyLoopback(t *testing.T) {
	t.Parallel()
	refusesToStart(t, nil, []string{"--listen", "0.0.0.0:0"}, "no key is set", "--insecure")
	refusesToStart(t, []string{"GATEWAY_JWT_SECRET=hunter2"}, nil, "too short")
	lacks(t, refusesToStart(t, []string{"GATEWAY_API_KEY=hunter2"}, nil, "too short"), "hunter2")

	g, insecure := h.Start(t), h.Start(t, h.Args("--insecure"))
	for _, c := range []struct {
		header, value  string
		open, insecure int
	}{
		{"Host", "rebound.example", 403, 200},
		{"Host", "localhost:8080", 200, 200},
		{"X-Forwarded-For", "192.0.2.1", 403, 200},
		{"Forwarded", "for=192.0.2.1", 403, 200},
		{"Origin", "https://foreign.example", 403, 403},
		{"Origin", "http://localhost.foreign.example", 403, 403},
		{"Origin", "null", 403, 403},
		{"Origin", g.URL, 200, 200},
		{"Origin", "http://localhost:5173", 200, 200},
	} {
		r := req{Method: "POST", Path: "/v1/channels/c/messages", Header: map[string]string{c.header: c.value}}
		g.Do(c.open, r)
		insecure.Do(c.insecure, r)
	}
}

func TestOrigins(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed, h.Config(`auth: {origins: ["https://app.example", "https://*.preview.example:8443"]}`))
	for origin, allowed := range map[string]bool{
		"https://app.example": true, "https://APP.example:443": true, "https://a.preview.example:8443": true, g.URL: true,
		"http://app.example": false, "https://app.example:8443": false, "https://app.example.net": false,
		"https://preview.example:8443": false, "https://" + g.Addr(): false, "http://localhost:5173": false,
	} {
		preflight := must(g.Try(req{Method: "OPTIONS", Path: "/v1/messages", As: h.Nobody, Header: map[string]string{"Origin": origin, "Access-Control-Request-Method": "POST"}}))
		equal(t, origin, preflight.Status == 204 && preflight.Header.Get("Access-Control-Allow-Origin") == origin, allowed)
		conn, _, err := websocket.Dial(t.Context(), g.URL+"/v1/ws", &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}}) //nolint:bodyclose // The library closes it.
		if equal(t, origin+" on a WebSocket", err == nil, allowed); allowed {
			_ = conn.CloseNow()
		}
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	certFile, keyFile := testserver.Certificate(t)
	g := h.New(t, h.Args("--tls-cert", certFile, "--tls-key", keyFile))
	g.Launch()
	printed(t, g, "listening on https://")
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(certFile)))
	client := func(http2 bool) *http.Client {
		return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: http2}}
	}
	ctx, cancel := context.WithTimeout(t.Context(), h.Timeout)
	defer cancel()
	base := "https://" + g.Addr()
	conn, _, err := websocket.Dial(ctx, base+"/v1/ws?channel=c", &websocket.DialOptions{HTTPClient: client(false)}) //nolint:bodyclose // The library closes it.
	if err != nil {
		t.Fatal(err)
	}
	defer conn.CloseNow() //nolint:errcheck // The test is over.
	conn.SetReadLimit(-1)
	next := func() string {
		_, text, err := conn.Read(ctx)
		return string(must(text, err))
	}
	contains(t, next(), "Y_CONNECTED")
	events, err := client(true).Get(base + "/v1/events?channel=c&limit=1")
	must(0, err)
	defer events.Body.Close()
	equal(t, "protocol", events.Proto, "HTTP/2.0")
	big := strings.Repeat("x", 200_000)
	published, err := client(true).Post(base+"/v1/channels/c/messages", "text/plain", strings.NewReader(big))
	must(0, err)
	defer published.Body.Close()
	contains(t, next(), big)
	contains(t, string(must(io.ReadAll(events.Body))), big, `"reason":"limit"`)
}

// raw sends the start of a request, and returns the answer to it, or nil if the gateway hung up.
func raw(t *testing.T, g *h.Gateway, start string) *h.Response {
	t.Helper()
	conn := must(net.Dial("tcp", g.Addr()))
	defer conn.Close()
	must(0, conn.SetDeadline(time.Now().Add(h.Timeout)))
	must(io.WriteString(conn, start))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if os.IsTimeout(err) {
		t.Fatal("the gateway neither answered nor hung up")
	}
	if err != nil {
		return nil
	}
	defer resp.Body.Close()
	return &h.Response{Status: resp.StatusCode, Body: must(io.ReadAll(resp.Body))}
}

func TestSlowAndOversizedRequests(t *testing.T) {
	t.Parallel()
	const post = "POST /v1/channels/c/messages HTTP/1.1\r\nHost: localhost\r\n"
	patient := h.Start(t, h.Config("limits: {body_timeout: 10m}"))
	r := raw(t, patient, post+"Content-Length: 1000000000\r\n\r\n") // None of the body is sent.
	equal(t, "status", r.Status, 413)
	contains(t, r.Get("detail"), "1048576")
	r = raw(t, patient, post+"Transfer-Encoding: chunked\r\n\r\n100001\r\n"+strings.Repeat("x", 1<<20+1)+"\r\n") // It never ends.
	equal(t, "status", r.Status, 413)

	g := h.Start(t, h.Config("limits: {header_timeout: 1s, body_timeout: 2s}"))
	if r := raw(t, g, post); r != nil && r.Status < 400 {
		t.Fatalf("half a header was answered with %d", r.Status)
	}
	contains(t, raw(t, g, post+"Content-Length: 10\r\n\r\n123").Get("detail"), "did not arrive in time")
	equal(t, "events", g.Get("/v1/channels/c/messages").Get("messages"), "[]")
}

func TestDefaultLimits(t *testing.T) {
	t.Parallel()
	g := h.Start(t)
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	batch := func(n int, data string) string {
		return `{"messages":[` + strings.TrimSuffix(strings.Repeat(`{"channel":"c","data":`+data+"},", n), ",") + "]}"
	}
	g.Publish("c", strings.Repeat("x", 1<<20))
	g.Publish("c", nested(128))
	g.Publish(strings.Repeat("c", 255), 1)
	g.Do(200, req{Method: "POST", Path: "/v1/messages", Body: batch(1, nested(128))})
	for _, c := range []struct{ path, body, figure string }{
		{"/v1/channels/c/messages", nested(129), "128"},
		{"/v1/messages", batch(1, nested(129)), "128"},
		{"/v1/messages", batch(1001, "1"), "1000"},
	} {
		contains(t, g.Do(413, req{Method: "POST", Path: c.path, Body: c.body}).Get("detail"), c.figure)
	}
	contains(t, raw(t, g, "POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8388609\r\n\r\n").Get("detail"), "8388608")

	s := g.Dial("", "")
	terms := obj{}
	for i := range 64 {
		terms[fmt.Sprint("f", i)] = i
	}
	s.Subscribe("terms", obj{"filter": terms})
	terms["more"] = 1
	contains(t, s.Refused("invalid_filter", "c", obj{"filter": terms}).Message, "64")
	s.Subscribe("values", obj{"filter": obj{"a": obj{"$in": make([]int, 1000)}}})
	contains(t, s.Refused("invalid_filter", "c", obj{"filter": obj{"a": obj{"$in": make([]int, 1001)}}}).Message, "1000")
	for i := range 998 {
		s.Subscribe(fmt.Sprint("c", i), nil)
	}
	contains(t, s.Refused("rate_limited", "c", nil).Message, "1000")
	s.Send(obj{"type": "publish", "channel": "c", "data": strings.Repeat("x", 1<<20), "ref": 1})
	s.Expect("Y_ERROR", "code", "too_large", "ref", "1")
	_ = s.Write(t.Context(), strings.Repeat("x", 3<<20)) // It may be cut off before it is all sent.
	s.ExpectClose(1009)
}

func TestLimitsOnConnectionsAndFrames(t *testing.T) {
	t.Parallel()
	g := h.Start(t, h.Keyed, h.Config("limits: {connections: 3, connections_per_sub: 2, frames_per_second: 1}"))
	dial := func(sub string) *h.Socket { return g.Dial(h.Grant(sub, "c", "subscribe"), "channel=c") }
	flood := dial("a")
	flood.Expect("Y_CONNECTED")
	dial("a").Expect("Y_CONNECTED")
	dial("a").ExpectClose(4429)
	dial("b").Expect("Y_CONNECTED")
	dial("c").ExpectClose(4429)
	contains(t, g.Do(429, req{Method: "GET", Path: "/v1/events?channel=c"}).Get("detail"), "3 connections")

	for range 500 {
		_ = flood.Write(t.Context(), `{"type":"ping"}`) // It is closed part of the way through.
	}
	f := flood.Next()
	for f.Type == "Y_OK" {
		f = flood.Next()
	}
	equal(t, "code", f.Code, "rate_limited")
	flood.ExpectClose(4429)
	dial("a").Expect("Y_CONNECTED")
}
