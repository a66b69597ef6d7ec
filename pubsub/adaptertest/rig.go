package adaptertest

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// callTimeout bounds every call that should succeed. A passing test never reaches it.
const callTimeout = 30 * time.Second

// A rig holds one subtest's adapters. The adapter under test reaches the broker through a
// proxy that can fail, and the producer reaches the broker directly.
type rig struct {
	*testing.T
	h        Harness
	proxy    *testserver.Proxy
	adapter  pubsub.Adapter
	producer pubsub.Adapter
}

func newRig(t *testing.T, h Harness) *rig {
	r := &rig{T: t, h: h, proxy: testserver.StartProxy(t, h.Addr)}
	r.adapter = r.newAdapter(r.proxy.Addr())
	r.producer = r.newAdapter(h.Addr)
	return r
}

func (r *rig) newAdapter(addr string) pubsub.Adapter {
	a, err := r.h.New(addr)
	if err != nil {
		r.Fatalf("New: %v", err)
	}
	r.Cleanup(func() { r.must("Adapter.Close", func(context.Context) error { return a.Close() }) })
	return a
}

// call gives f a context that ends after limit. It fails the test if f is still running five seconds later.
func (r *rig) call(what string, limit time.Duration, f func(context.Context) error) error {
	r.Helper()
	// The context has no deadline, because an adapter must react to cancellation alone.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	timer := time.AfterFunc(limit, cancel)
	defer timer.Stop()
	result := make(chan error, 1)
	go func() { result <- f(ctx) }()
	select {
	case err := <-result:
		return err
	case <-time.After(limit + 5*time.Second):
		r.Fatalf("%s does not return", what)
		return nil
	}
}

func (r *rig) must(what string, f func(context.Context) error) {
	r.Helper()
	if err := r.call(what, callTimeout, f); err != nil {
		r.Fatalf("%s: %v", what, err)
	}
}

func (r *rig) trySend(ctx context.Context, via pubsub.Adapter, name, payload string) error {
	if r.h.Send != nil {
		return r.h.Send(ctx, name, []byte(payload))
	}
	return via.Publish(ctx, name, pubsub.Message{Data: []byte(payload)})
}

func (r *rig) send(name string, payloads ...string) {
	r.Helper()
	for _, p := range payloads {
		r.must("Publish", func(ctx context.Context) error { return r.trySend(ctx, r.adapter, name, p) })
	}
}

func numbers(n int) []string {
	s := make([]string, n)
	for i := range s {
		s[i] = strconv.Itoa(i)
	}
	return s
}

// A session is a Listener and the Receiver that it reports to.
type session struct {
	r        *rig
	listener pubsub.Listener
	close    func()

	mu        sync.Mutex
	gate      chan struct{}               // if set, Receive blocks until it is closed
	waiting   bool                        // Receive is blocked at the gate
	messages  map[string][]pubsub.Message // not copied, so that a test notices an adapter that reuses a buffer
	positions map[string]string
	lost      map[string]error
	holding   bool // if set, each batch's Stored goes into held instead of being called
	held      []func()
	closed    bool
}

func (r *rig) newSession() *session {
	return &session{r: r, messages: map[string][]pubsub.Message{}, positions: map[string]string{}, lost: map[string]error{}}
}

func (r *rig) connect(names ...string) *session {
	r.Helper()
	s := r.newSession()
	r.must("Connect", func(ctx context.Context) (err error) {
		s.listener, err = r.adapter.Connect(ctx, s)
		return err
	})
	s.close = sync.OnceFunc(func() {
		s.unblock()
		// Close must return, but may give an error if the connection is broken.
		_ = r.call("Listener.Close", 0, func(context.Context) error { return s.listener.Close() })
		s.locked(func() { s.closed = true })
	})
	r.Cleanup(s.close)
	for _, name := range names {
		s.listen(name, "")
	}
	return s
}

func (s *session) listen(name, after string) {
	s.r.Helper()
	s.r.must(fmt.Sprintf("Listen(%q)", name), func(ctx context.Context) error { return s.listener.Listen(ctx, name, after) })
}

func (s *session) unlisten(name string) {
	s.r.Helper()
	s.r.must("Unlisten", func(ctx context.Context) error { return s.listener.Unlisten(ctx, name) })
}

func (s *session) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *session) Receive(b pubsub.Batch) {
	var gate chan struct{}
	if len(b.Messages) > 0 {
		s.locked(func() {
			gate = s.gate
			s.waiting = gate != nil
		})
	}
	if gate != nil {
		<-gate
	}
	s.locked(func() {
		if s.closed {
			s.r.Error("Receive was called after Close had returned")
		}
		s.messages[b.Name] = append(s.messages[b.Name], b.Messages...)
		if b.Position != "" {
			s.positions[b.Name] = b.Position
		}
		if s.holding && b.Stored != nil {
			s.held = append(s.held, b.Stored)
			b.Stored = nil
		}
	})
	if b.Stored != nil {
		b.Stored()
	}
}

func (s *session) Lost(name string, err error) {
	s.locked(func() {
		if s.closed || err == nil {
			s.r.Errorf("Lost(%q, %v) needs an error, and must not come after Close", name, err)
		}
		s.lost[name] = err
	})
}

// block makes Receive block, sends the payloads, and returns once a call of Receive is blocked.
func (s *session) block(name string, payloads ...string) {
	s.r.Helper()
	s.locked(func() { s.gate = make(chan struct{}) })
	s.r.send(name, payloads...)
	s.await("a call of Receive", func() bool { return s.waiting })
}

func (s *session) unblock() {
	s.locked(func() {
		if s.gate != nil {
			close(s.gate)
			s.gate = nil
		}
	})
}

// await polls a condition on the session's state.
func (s *session) await(what string, condition func() bool) {
	s.r.Helper()
	testserver.Eventually(s.r, func() (err error) {
		s.locked(func() {
			if !condition() {
				err = fmt.Errorf("waiting for %s; reported as lost: %v", what, s.lost)
			}
		})
		return err
	})
}

// received waits for at least n messages on name, and returns the payloads of all that have arrived.
func (s *session) received(name string, n int) (payloads []string) {
	s.r.Helper()
	s.await(fmt.Sprintf("%d messages on %q", n, name), func() bool { return len(s.messages[name]) >= n })
	s.locked(func() {
		for _, m := range s.messages[name] {
			payloads = append(payloads, string(s.r.h.Payload(m)))
		}
	})
	return payloads
}

// expect checks every message that the session has received on name, and that nothing was reported as lost.
func (s *session) expect(name string, want ...string) {
	s.r.Helper()
	s.r.equal(name, s.received(name, len(want)), want)
	s.locked(func() {
		if len(s.lost) > 0 {
			s.r.Fatalf("reported as lost for no reason: %v", s.lost)
		}
	})
}

func (r *rig) equal(name string, got, want []string) {
	r.Helper()
	if slices.Equal(got, want) {
		return
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	r.Fatalf("%q: got %d messages and want %d; from number %d, got %.40q and want %.40q",
		name, len(got), len(want), i, got[i:min(i+3, len(got))], want[i:min(i+3, len(want))])
}
