package harness

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// Nobody is the credential of a request or socket that is to send none.
const Nobody = "-"

// An Object is a JSON object that a test writes.
type Object = map[string]any

var client = &http.Client{Timeout: Timeout, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// A Request is an HTTP request to the gateway.
type Request struct {
	Method, Path string
	Body         any    // a string is sent as it is, and all else as JSON
	As           string // the credential; the gateway's Key by default
	Header       map[string]string
}

// A Response is an HTTP response whose body has been read to the end.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// Get returns the value at a path in the JSON body, as [Frame.Get] does.
func (r Response) Get(path string) string { return get(r.Body, path) }

// Try makes a request. It is safe for concurrent use, and returns an error if there was no answer.
func (g *Gateway) Try(r Request) (Response, error) {
	req, err := http.NewRequest(r.Method, g.URL+r.Path, strings.NewReader(encode(r.Body)))
	if err != nil {
		return Response{}, err
	}
	if credential := cmp.Or(r.As, g.Key); credential != "" && credential != Nobody {
		req.Header.Set("Authorization", "Bearer "+credential)
	}
	for name, value := range r.Header {
		req.Header.Set(name, value)
	}
	req.Host = req.Header.Get("Host")
	resp, err := client.Do(req)
	if err != nil {
		return Response{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return Response{}, err
	}
	if err := checkResponse(req, resp, body); err != nil {
		g.t.Errorf("%s %.200s answered %d, which does not fit openapi.yaml: %.1000v", r.Method, r.Path, resp.StatusCode, err)
	}
	return Response{resp.StatusCode, resp.Header, body}, nil
}

func encode(v any) string {
	if text, ok := v.(string); ok || v == nil {
		return text
	}
	text, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return string(text)
}

// Do makes a request, and fails the test unless it is answered with the status.
func (g *Gateway) Do(status int, r Request) Response {
	g.t.Helper()
	resp, err := g.Try(r)
	if err != nil || resp.Status != status {
		g.t.Fatalf("%s %.200s: got %d %.500s (%v), want %d", r.Method, r.Path, resp.Status, resp.Body, err, status)
	}
	return resp
}

// Get fails the test unless a GET is answered with 200.
func (g *Gateway) Get(path string) Response {
	g.t.Helper()
	return g.Do(http.StatusOK, Request{Method: http.MethodGet, Path: path})
}

// Put fails the test unless a PUT is answered with 200.
func (g *Gateway) Put(path string, body any) Response {
	g.t.Helper()
	return g.Do(http.StatusOK, Request{Method: http.MethodPut, Path: path, Body: body})
}

// Publish publishes a body as curl would, and returns its cursor.
func (g *Gateway) Publish(channel string, body any) string {
	g.t.Helper()
	return g.Do(http.StatusOK, Request{Method: http.MethodPost, Path: Path(channel, "messages"), Body: body}).Get("cursor")
}

// PublishMany publishes n messages in batches, and returns the last cursor.
func (g *Gateway) PublishMany(channel string, n int, data func(i int) any) (cursor string) {
	g.t.Helper()
	const batchSize = 100
	for from := 0; from < n; from += batchSize {
		var messages []Object
		for i := from; i < min(n, from+batchSize); i++ {
			messages = append(messages, Object{"channel": channel, "data": data(i)})
		}
		r := g.Do(http.StatusOK, Request{Method: http.MethodPost, Path: "/v1/messages", Body: Object{"messages": messages}})
		if failed := r.Get("results.#(error)"); failed != "" {
			g.t.Fatalf("publish to %s: %s", channel, failed)
		}
		cursor = r.Get(fmt.Sprintf("results.%d.cursor", len(messages)-1))
	}
	return cursor
}

// Await polls a route until the value at a path in its answer is the one wanted.
func (g *Gateway) Await(route, path, want string) {
	g.t.Helper()
	testserver.Eventually(g.t, func() error {
		r, err := g.Try(Request{Method: http.MethodGet, Path: route})
		if err == nil && r.Get(path) != want {
			err = fmt.Errorf("%s of %s is not %s: %.500s", path, route, want, r.Body)
		}
		return err
	})
}

// Path returns the path of a channel's route.
func Path(channel string, rest ...string) string {
	return strings.Join(append([]string{"/v1/channels", url.PathEscape(channel)}, rest...), "/")
}

// Token returns a JWT for a [Keyed] gateway, good for an hour unless the claims have an exp.
func Token(claims Object) string {
	all := jwt.MapClaims{"exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, claims)
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, all).SignedString([]byte(JWTSecret))
	if err != nil {
		panic(err)
	}
	return token
}

// Grant returns a token for the subject sub, with one grant.
func Grant(sub, channel string, rights ...string) string {
	return Token(Object{"sub": sub, "grants": []Object{{"channel": channel, "allow": rights}}})
}
