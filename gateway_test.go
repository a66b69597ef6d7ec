package ratatosk_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, cfg ratatosk.Config) (g *ratatosk.Gateway, stop func()) {
	t.Helper()
	cfg.Listen, cfg.Data, cfg.Logger = "127.0.0.1:0", t.TempDir(), slog.New(slog.DiscardHandler)
	ctx, cancel := context.WithCancel(context.Background())
	g, err := ratatosk.New(ctx, cfg)
	if err != nil {
		t.Fatal(err)
	}
	stopped := make(chan error)
	go func() { stopped <- g.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return g, stop
}

func expect(t *testing.T, sub pubsub.Subscription, kind pubsub.EventType, data string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
	defer cancel()
	if e, err := sub.Next(ctx); err != nil || e.Type != kind || string(e.Data) != data {
		t.Fatalf("got %s %.80s (%v), want %s %.80s", e.Type, e.Data, err, kind, data)
	}
}

func TestTheDocumentIsValid(t *testing.T) {
	if err := harness.Document().Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
}

// With TestMain, this shows that a gateway in full use leaves no goroutine behind.
func TestStoppingEndsEverything(t *testing.T) {
	pg, redis := testserver.StartPostgres(t), testserver.StartRedis(t)
	pg.Exec(t, "CREATE TABLE todos (id int PRIMARY KEY)")
	for _, nats := range [][]string{nil, {testserver.StartNATS(t, 1, "")[0].Addr()}} {
		g, stop := start(t, ratatosk.Config{
			NATS:     nats,
			Postgres: map[string]ratatosk.Postgres{"default": {Source: ratatosk.Source{URL: pg.URL()}, Tables: []string{"todos"}, TemporarySlot: true}},
			Redis:    map[string]ratatosk.Source{"default": {URL: redis.URL()}, "down": {URL: "redis://127.0.0.1:" + strconv.Itoa(testserver.FreePort(t))}},
		})
		conn, _, err := websocket.Dial(t.Context(), "ws://"+g.Addr().String()+"/v1/ws?channel=redis:a&channel=redis.down:a", //nolint:bodyclose // The library closes it.
			&websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{}}})
		if err != nil {
			t.Fatal(err)
		}
		if err := conn.Write(t.Context(), websocket.MessageText, []byte(`{"type":"subscribe","channel":"c","group":"g","respond":true,"presence":{}}`)); err != nil {
			t.Fatal(err)
		}
		for text := []byte{}; !strings.Contains(string(text), "Y_PRESENCE"); {
			if _, text, err = conn.Read(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		closed := conn.CloseRead(t.Context())
		table, err := g.Hub().Subscribe(t.Context(), "cdc:todos", pubsub.Options{Snapshot: true})
		if err != nil {
			t.Fatal(err)
		}
		for e := (pubsub.Event{}); e.Type != pubsub.Synced; {
			if e, err = table.Next(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		stop()
		<-closed.Done()
		e, err := table.Next(t.Context())
		if e.Type == pubsub.Disconnected && nats != nil { // A cluster's node gives its sources up while its clients are still there.
			e, err = table.Next(t.Context())
		}
		if !errors.Is(err, pubsub.ErrClosed) {
			t.Fatalf("after the stop, Next gives %s (%v)", e.Type, err)
		}
		if _, err := g.Hub().Publish(t.Context(), "c", pubsub.Message{}); pubsub.CodeOf(err) != pubsub.Unavailable {
			t.Fatalf("after the stop, Publish gives %v", err)
		}
	}
}

func TestASlowSubscriberWithinTheProcess(t *testing.T) {
	g, _ := start(t, ratatosk.Config{Limits: ratatosk.Limits{StallTimeout: time.Millisecond}})
	sub, err := g.Hub().Subscribe(t.Context(), "c", pubsub.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer sub.Unsubscribe()
	buffer := []byte(strings.Repeat("x", 100_000))
	for i := range 50 {
		buffer[0] = 'A' + byte(i%26) // The caller may use its buffer again.
		if _, err := g.Hub().Publish(t.Context(), "c", pubsub.Message{Data: buffer}); err != nil {
			t.Fatal(err)
		}
	}
	expect(t, sub, pubsub.Connected, "")
	for i := range 50 {
		expect(t, sub, pubsub.Delivered, `"`+string(rune('A'+i%26))+string(buffer[1:])+`"`)
	}
}

// echo is a broker that keeps a history, which a listener can go on from.
type echo struct {
	mu       sync.Mutex
	history  []pubsub.Message
	receiver pubsub.Receiver // while somebody listens
	closed   bool
}

type echoListener struct {
	*echo
	r pubsub.Receiver
}

func (e *echo) Connect(_ context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	return echoListener{e, r}, nil
}

func (e *echo) Publish(_ context.Context, name string, m pubsub.Message) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.history = append(e.history, m); e.receiver != nil {
		e.receiver.Receive(pubsub.Batch{Name: name, Messages: []pubsub.Message{m}, Position: strconv.Itoa(len(e.history))})
	}
	return nil
}

func (e *echo) Close() error {
	e.closed = true
	return nil
}

func (l echoListener) Listen(_ context.Context, name, after string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	from, _ := strconv.Atoi(after)
	l.r.Receive(pubsub.Batch{Name: name, Messages: l.history[from:], Position: strconv.Itoa(len(l.history))})
	l.receiver = l.r
	return nil
}

func (echoListener) Unlisten(context.Context, string) error { return nil }
func (echoListener) Ping(context.Context) error             { return nil }
func (echoListener) Close() error                           { return nil }

func TestACustomAdapterThatReplays(t *testing.T) {
	broker := &echo{}
	g, stop := start(t, ratatosk.Config{Adapters: map[string]pubsub.Adapter{"echo": broker}})
	sub, err := g.Hub().Subscribe(t.Context(), "echo:c", pubsub.Options{})
	if err != nil {
		t.Fatal(err)
	}
	publish := func(text string) {
		if _, err := g.Hub().Publish(t.Context(), "echo:c", pubsub.Message{Data: []byte(text)}); err != nil {
			t.Fatal(err)
		}
	}
	expect(t, sub, pubsub.Connected, "")
	publish("one")
	expect(t, sub, pubsub.Delivered, `"one"`)

	broker.mu.Lock()
	broker.receiver.Lost("", errors.New("dropped"))
	broker.receiver = nil
	broker.mu.Unlock()
	publish("two")
	expect(t, sub, pubsub.Disconnected, "")
	expect(t, sub, pubsub.Connected, "")
	expect(t, sub, pubsub.Delivered, `"two"`)
	if stop(); !broker.closed {
		t.Fatal("the adapter was not closed")
	}
}

func TestBadConfigurations(t *testing.T) {
	for cause, cfg := range map[string]ratatosk.Config{
		"host:port":         {Listen: "8080"},
		"limits.json_depth": {Limits: ratatosk.Limits{JSONDepth: -1}},
		"too short":         {Auth: auth.Config{JWTSecret: "x"}},
		"no origin":         {Auth: auth.Config{Origins: []string{"app.example"}}},
		"transformers.slim": {Transformers: map[string]ratatosk.JQ{"slim": {Decode: "{"}}},
		"needs its key":     {TLS: ratatosk.TLS{Cert: "cert.pem"}},
		"has no url":        {Redis: map[string]ratatosk.Source{"default": {}}},
		"a namespace must":  {Redis: map[string]ratatosk.Source{"a.b": {URL: "redis://127.0.0.1"}}},
		"max_retries":       {Redis: map[string]ratatosk.Source{"a": {URL: "redis://127.0.0.1", MaxRetries: new(99)}}},
		"built-in":          {Adapters: map[string]pubsub.Adapter{"redis": &echo{}}},
	} {
		cfg.Data, cfg.Listen = t.TempDir(), cmp.Or(cfg.Listen, "127.0.0.1:0")
		if _, err := ratatosk.New(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want an error with %q, got %v", cause, err)
		}
	}
}
