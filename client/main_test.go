package client_test

import (
	"context"
	"net/http"
	"strconv"
	"testing"

	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk/client"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func connect(t *testing.T, cfg client.Config) *client.Client {
	t.Helper()
	c, err := client.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

// testContext returns a context that a passing test never sees end.
func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*harness.Timeout)
	t.Cleanup(cancel)
	return ctx
}

func number(i int) pubsub.Message {
	return pubsub.Message{Data: []byte(strconv.Itoa(i)), Format: pubsub.JSON}
}

type reader struct {
	pubsub.Subscription
	t   *testing.T
	ctx context.Context
}

// subscribe returns a subscription that has had its Connected.
func subscribe(t *testing.T, c *client.Client, channel string, opts pubsub.Options) reader {
	t.Helper()
	ctx := testContext(t)
	sub, err := c.Subscribe(ctx, channel, opts)
	if err != nil {
		t.Fatal(err)
	}
	r := reader{sub, t, ctx}
	r.expect(pubsub.Connected, "")
	return r
}

func (r reader) next() pubsub.Event {
	r.t.Helper()
	e, err := r.Next(r.ctx)
	if err != nil {
		r.t.Fatal(err)
	}
	return e
}

// expect checks the next event's type, and its data or its reason.
func (r reader) expect(kind pubsub.EventType, detail string) {
	r.t.Helper()
	if e := r.next(); e.Type != kind || string(e.Data)+e.Reason != detail {
		r.t.Fatalf("got %s %.200s%s, want %s %.200s", e.Type, e.Data, e.Reason, kind, detail)
	}
}

// skipStatus returns the next event that is not about a connection, the client's or the source's.
func (r reader) skipStatus() pubsub.Event {
	r.t.Helper()
	for {
		if e := r.next(); e.Type != pubsub.Connected && (e.Type != pubsub.Disconnected || e.Reason == "limit") {
			return e
		}
	}
}

// expectNumbers reads the events from..to-1.
func (r reader) expectNumbers(from, to int) {
	r.t.Helper()
	for i := from; i < to; i++ {
		if e := r.skipStatus(); e.Type != pubsub.Delivered || string(e.Data) != strconv.Itoa(i) {
			r.t.Fatalf("got %s %s%s, want event %d", e.Type, e.Data, e.Reason, i)
		}
	}
}

func wantCode(t *testing.T, err error, code pubsub.Code) {
	t.Helper()
	if pubsub.CodeOf(err) != code {
		t.Fatalf("got %v (%s), want %s", err, pubsub.CodeOf(err), code)
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }
