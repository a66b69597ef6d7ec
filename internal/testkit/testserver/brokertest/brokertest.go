// Package brokertest holds what the adapters' own tests share, beyond the suite in adaptertest.
package brokertest

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const waitTimeout = time.Minute

// Context returns a context that bounds a call that should succeed.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), waitTimeout)
	t.Cleanup(cancel)
	return ctx
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Open makes an adapter that is closed with the test.
func Open[C any](t testing.TB, newAdapter func(C) (pubsub.Adapter, error), config C) pubsub.Adapter {
	t.Helper()
	a, err := newAdapter(config)
	Must(t, err)
	t.Cleanup(func() { a.Close() })
	return a
}

// Publish publishes text.
func Publish(t testing.TB, a pubsub.Adapter, name, text string) error {
	return a.Publish(Context(t), name, pubsub.Message{Data: []byte(text)})
}

// Refused checks an error's code, and that it mentions text.
func Refused(t testing.TB, err error, code pubsub.Code, text string) {
	t.Helper()
	if pubsub.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Errorf("got %s (%v), want %s with %q", pubsub.CodeOf(err), err, code, text)
	}
}

// Diagnosed checks that a finding of the given severity mentions text, that none is
// worse, that each fault has a fix, and that none holds the word "secret".
func Diagnosed(t testing.TB, a pubsub.Adapter, severity pubsub.Level, text string) {
	t.Helper()
	rank := map[pubsub.Level]int{pubsub.OK: 0, pubsub.Warning: 1, pubsub.Failure: 2}
	findings := a.(pubsub.Checker).Check(Context(t))
	found := false
	for _, f := range findings {
		all := f.Message + "\n" + f.Fix
		if f.Level == severity && strings.Contains(all, text) {
			found = true
		}
		lacksFix := f.Level != pubsub.OK && f.Fix == ""
		if rank[f.Level] > rank[severity] || lacksFix || strings.Contains(all, "secret") {
			t.Errorf("unexpected finding %+v", f)
		}
	}
	if !found {
		t.Errorf("no %s finding with %q in %+v", severity, text, findings)
	}
}

// A Session is a Listener that keeps the batches and losses that it reports, for a test to check.
type Session struct {
	pubsub.Listener
	t       testing.TB
	batches chan pubsub.Batch
	losses  chan loss
	closing chan struct{}
}

type loss struct {
	name string
	err  error
}

// Connect opens a Listener that listens to names until the test ends.
func Connect(t testing.TB, a pubsub.Adapter, names ...string) *Session {
	t.Helper()
	s := &Session{t: t, batches: make(chan pubsub.Batch, 1000), losses: make(chan loss, 100), closing: make(chan struct{})}
	var err error
	s.Listener, err = a.Connect(Context(t), s)
	Must(t, err)
	t.Cleanup(func() {
		close(s.closing)
		s.Close()
	})
	for _, name := range names {
		Must(t, s.Listen(Context(t), name, ""))
	}
	return s
}

// Receive implements [pubsub.Receiver].
func (s *Session) Receive(b pubsub.Batch) {
	select {
	case s.batches <- b:
	case <-s.closing:
	}
}

// Lost implements [pubsub.Receiver].
func (s *Session) Lost(name string, err error) { s.losses <- loss{name, err} }

// Next returns the next batch, without calling its Stored. A loss fails the test.
func (s *Session) Next() pubsub.Batch {
	s.t.Helper()
	select {
	case b := <-s.batches:
		return b
	case l := <-s.losses:
		s.t.Fatalf("lost %q: %v", l.name, l.err)
	case <-time.After(waitTimeout):
		s.t.Fatal("no batch came")
	}
	return pubsub.Batch{}
}

// Expect checks that the next batch is one message of text on name, and returns the message.
func (s *Session) Expect(name, text string) pubsub.Message {
	s.t.Helper()
	b := s.Next()
	if b.Name != name || len(b.Messages) != 1 || string(b.Messages[0].Data) != text {
		s.t.Fatalf("got %+v, want %q on %q", b, text, name)
	}
	if b.Stored != nil {
		b.Stored()
	}
	return b.Messages[0]
}

// ExpectLost checks that the next loss is of name, and returns its cause.
func (s *Session) ExpectLost(name string) error {
	s.t.Helper()
	select {
	case l := <-s.losses:
		if l.name != name {
			s.t.Fatalf("lost %q (%v), want %q", l.name, l.err, name)
		}
		return l.err
	case <-time.After(waitTimeout):
		s.t.Fatalf("%q was not reported as lost", name)
		return nil
	}
}

// Echo checks that a message published to name, to which s listens, comes back.
func (s *Session) Echo(a pubsub.Adapter, name string) {
	s.t.Helper()
	Must(s.t, Publish(s.t, a, name, "echo"))
	s.Expect(name, "echo")
}
