package adaptertest

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// brief is the time given to a call that cannot succeed.
const brief = 200 * time.Millisecond

func cut(r *rig) {
	inMidStream(r, func(s *session) {
		r.proxy.Cut()
		s.await("Lost", func() bool { return len(s.lost) > 0 })
	})
}

func silentInMidStream(r *rig) {
	inMidStream(r, func(s *session) {
		r.proxy.Freeze()
		r.unavailable("Ping", brief, s.listener.Ping)
		s.close()
		r.proxy.Cut()
		r.proxy.Thaw()
	})
}

func killed(r *rig) {
	inMidStream(r, func(s *session) {
		r.h.Kill()
		defer r.h.Restart()
		s.await("Lost", func() bool { return len(s.lost) > 0 })
		r.unavailable("Connect", callTimeout, r.connectAndClose)
		if r.h.Send == nil {
			r.unavailable("Publish", callTimeout, func(ctx context.Context) error { return r.trySend(ctx, r.adapter, r.h.Name("down"), "") })
		}
	})
}

// inMidStream breaks a session while a producer sends consecutive numbers. The numbers that
// the session received must have no hole, which a library that reconnects by itself would leave.
// A new session must then work. If the adapter gave a position, that session must receive all the rest.
func inMidStream(r *rig, fault func(*session)) {
	name := r.h.Name("outage")
	first := r.connect(name)

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	counted := make(chan int, 1)
	go func() {
		n := 0
		for ctx.Err() == nil && r.trySend(ctx, r.producer, name, strconv.Itoa(n)) == nil {
			n++
			time.Sleep(time.Millisecond) // paces the producer
		}
		counted <- n
	}()
	first.received(name, 20)
	fault(first)
	stop()
	sent := <-counted
	first.close()
	before := first.received(name, 0)
	r.equal(name, before, numbers(len(before)))

	second := r.connect()
	position := first.positions[name]
	if position == "" {
		name = r.h.Name("recovered") // The producer's last message may still be on its way.
	}
	second.listen(name, position)
	r.send(name, "end")
	if position == "" {
		second.expect(name, "end")
		return
	}
	second.await("the last message", func() bool {
		m := second.messages[name]
		return len(m) > 0 && string(r.h.Payload(m[len(m)-1])) == "end"
	})
	all := slices.Concat(before, second.received(name, 0))
	count := sent
	if len(all)-1 > sent {
		count++ // The send that failed reached the broker after all.
	}
	r.equal(name, all, append(numbers(count), "end"))
}

func silentCalls(r *rig) {
	name := r.h.Name("silent")
	listening := r.connect()
	leaving := r.connect(name)
	idle := r.connect(name)
	r.send(name, "before")
	idle.expect(name, "before")

	r.proxy.Freeze()
	r.unavailable("Connect", brief, r.connectAndClose)
	r.unavailable("Listen", brief, func(ctx context.Context) error { return listening.listener.Listen(ctx, name, "") })
	// Unlisten need not ask the broker, so it may succeed.
	_ = r.call("Unlisten", brief, func(ctx context.Context) error { return leaving.listener.Unlisten(ctx, name) })
	idle.close()
	if r.h.Send != nil {
		return
	}
	for _, payload := range []string{"on an open connection", "on a new one"} {
		r.unavailable("Publish", brief, func(ctx context.Context) error { return r.trySend(ctx, r.adapter, r.h.Name("void"), payload) })
	}
	r.proxy.Thaw()
	s := r.connect(name)
	r.send(name, "after")
	s.expect(name, "after")
	r.proxy.Freeze() // Close must return on a silent connection too.
}

func (r *rig) connectAndClose(ctx context.Context) error {
	l, err := r.adapter.Connect(ctx, r.newSession())
	if err == nil {
		l.Close()
	}
	return err
}

func (r *rig) unavailable(what string, limit time.Duration, f func(context.Context) error) {
	r.Helper()
	if err := r.call(what, limit, f); pubsub.CodeOf(err) != pubsub.Unavailable {
		r.Errorf("%s with the broker out of reach = %v, want an error that counts as unavailable", what, err)
	}
}
