package adaptertest

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// These tests never wait to see that a message does not arrive. A broker keeps order,
// so they send a later message, and check what arrived before it.

func liveOnceListenReturns(r *rig) {
	s := r.connect()
	r.send(r.h.Name("warm"), "connects the publisher")
	for _, n := range numbers(30) {
		name := r.h.Name("live" + n)
		s.listen(name, "")
		r.send(name, n)
		s.expect(name, n)
	}
}

func order(r *rig) {
	name := r.h.Name("order")
	s := r.connect(name)
	for chunk := range slices.Chunk(numbers(600), 100) {
		r.send(name, chunk...)
		r.must("Ping", s.listener.Ping)
	}
	s.expect(name, numbers(600)...)
}

func concurrentPublishers(r *rig) {
	const publishers, each = 20, 20
	name := r.h.Name("concurrent")
	s := r.connect(name)
	r.must("Publish", func(ctx context.Context) error {
		var g errgroup.Group
		for _, p := range numbers(publishers) {
			g.Go(func() error {
				for _, n := range numbers(each) {
					if err := r.trySend(ctx, r.adapter, name, p+":"+n); err != nil {
						return err
					}
				}
				return nil
			})
		}
		return g.Wait()
	})
	got := map[string][]string{}
	for _, payload := range s.received(name, publishers*each) {
		p, n, _ := strings.Cut(payload, ":")
		got[p] = append(got[p], n)
	}
	for _, p := range numbers(publishers) {
		r.equal("publisher "+p, got[p], numbers(each))
	}
}

// keptApart checks that each word's name receives its own messages and no others.
func keptApart(r *rig, words []string) {
	s := r.connect()
	for _, word := range words {
		s.listen(r.h.Name(word), "")
	}
	for _, round := range []string{"1", "2"} {
		for _, word := range words {
			r.send(r.h.Name(word), round+word)
		}
	}
	for _, word := range words {
		s.expect(r.h.Name(word), "1"+word, "2"+word)
	}
}

func manyNames(r *rig) { keptApart(r, numbers(100)) }

func oddNames(r *rig) {
	keptApart(r, []string{
		"fooBar", "foobar", "FOOBAR", "two words", `"quoted"`, "quoted", "it's", `x"; UNLISTEN x; --`, "x",
		`back\slash`, "backslash", "a/b:c.d", "a&b=c,d", "100%", "null", "<b>", "line\r\nbreak", "\x1b]0;", "ñ日本🐿",
	})
}

func twoListeners(r *rig) {
	name := r.h.Name("shared")
	a := r.connect(name)
	b := r.connect(name)
	r.send(name, "1", "2")
	a.expect(name, "1", "2")
	a.close()
	r.send(name, "3")
	b.expect(name, "1", "2", "3")
}

func unlisten(r *rig) {
	name := r.h.Name("leaving")
	other := r.h.Name("staying")
	s := r.connect(name, other)
	r.send(name, "before")
	s.expect(name, "before")
	s.unlisten(name)
	r.send(name, "between")
	r.send(other, "still")
	s.expect(other, "still")
	s.listen(name, "")
	r.send(name, "after")
	s.expect(name, "before", "after")
}

func payloads(r *rig) {
	name := r.h.Name("payloads")
	s := r.connect(name)
	want := []string{"", " ", `{"n":12345678901234567890}`, `'); "\`, "a\r\nb", "ñ日本🐿", strings.Repeat("x", 7999)}
	r.send(name, want...)
	for _, binary := range []string{"a\x00b", "\xff\xfe\x80"} {
		if !r.h.TextOnly {
			r.send(name, binary)
			want = append(want, binary)
			continue
		}
		err := r.call("Publish", callTimeout, func(ctx context.Context) error { return r.trySend(ctx, r.adapter, name, binary) })
		if pubsub.CodeOf(err) != pubsub.InvalidMessage {
			r.Errorf("Publish(%q) = %v, want invalid_message", binary, err)
		}
	}
	r.send(name, "end")
	s.expect(name, append(want, "end")...)
}

func overlappingPatterns(r *rig) {
	name := r.h.Name("pets.cat")
	all := append([]string{name}, r.h.Patterns...)
	s := r.connect(all...)
	r.send(name, "1")
	r.send(r.h.Name("cars.van"), "no")
	r.send(name, "2")
	for _, sub := range all {
		s.expect(sub, "1", "2")
		s.locked(func() {
			wantTopic := name
			if sub == name {
				wantTopic = ""
			}
			if topic := s.messages[sub][0].Topic; topic != wantTopic {
				r.Errorf("%q has the topic %q; a pattern, and only a pattern, has %q", sub, topic, name)
			}
		})
	}
	left := r.h.Patterns[0]
	s.unlisten(left)
	r.send(name, "3")
	s.listen(left, "")
	r.send(name, "4")
	for _, sub := range all {
		if sub == left {
			s.expect(sub, "1", "2", "4")
		} else {
			s.expect(sub, "1", "2", "3", "4")
		}
	}
}

func readOnly(r *rig) {
	err := r.call("Publish", callTimeout, func(ctx context.Context) error {
		return r.adapter.Publish(ctx, r.h.Name("readonly"), pubsub.Message{})
	})
	if pubsub.CodeOf(err) != pubsub.ReadOnly {
		r.Errorf("Publish = %v, want read_only", err)
	}
}

func backpressure(r *rig) {
	name := r.h.Name("slow")
	s := r.connect(name)
	want := numbers(1200) // more than client libraries commonly buffer
	for i := range want {
		want[i] = fmt.Sprintf("%-500s", want[i])
	}
	s.block(name, want...)
	s.unblock()
	s.expect(name, want...)
}

func closeUnderBackpressure(r *rig) {
	name := r.h.Name("closing")
	s := r.connect(name)
	s.block(name, numbers(100)...)
	s.close()
	s.expect(name, numbers(len(s.received(name, 1)))...)
}

func storedAfterClose(r *rig) {
	name := r.h.Name("stored")
	s := r.connect(name)
	s.locked(func() { s.holding = true })
	r.send(name, "1", "2")
	s.expect(name, "1", "2")
	s.close()
	r.must("Stored", func(context.Context) error {
		for _, stored := range s.held {
			stored()
		}
		return nil
	})
}

// The rig cancels the context of every call as soon as the call returns. The connection must outlive that.
func contextBoundsOnlyTheCall(r *rig) {
	name := r.h.Name("context")
	s := r.connect(name)
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	if l, err := r.adapter.Connect(ended, r.newSession()); err == nil {
		l.Close()
		r.Error("Connect succeeded with a context that had ended")
	}
	r.must("Ping", s.listener.Ping)
	r.send(name, "1")
	s.expect(name, "1")
}
