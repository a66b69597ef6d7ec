package source

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A broker is a source behind a [pubsub.Adapter].
type broker struct {
	set         *Set
	origin      string
	adapter     pubsub.Adapter
	retry       backoff.Policy
	connections int

	current atomic.Pointer[shift]
}

// AddBroker adds a source that listens on the given number of connections.
func (s *Set) AddBroker(adapterName, namespace string, adapter pubsub.Adapter, retry backoff.Policy, connections int) {
	origin := adapterName + "." + namespace
	s.runners[origin] = &broker{set: s, origin: origin, adapter: adapter, retry: retry, connections: connections}
}

func (b *broker) serve() (stop func()) {
	conn := b.set.Node.Conn
	stopPublish := publishMethod.Serve(conn, b.origin, func(ctx context.Context, call publishCall) (struct{}, error) {
		return struct{}{}, b.adapter.Publish(ctx, call.Name, call.Message)
	})
	stopCheck := checkMethod.Serve(conn, b.origin, func(ctx context.Context, _ struct{}) ([]pubsub.Finding, error) {
		if checker, ok := b.adapter.(pubsub.Checker); ok {
			return checker.Check(ctx), nil
		}
		return nil, nil
	})
	return func() {
		stopPublish()
		stopCheck()
	}
}

func (b *broker) lead(ctx context.Context, lease *cluster.Lease) {
	for {
		err := b.work(ctx, lease)
		if ctx.Err() != nil {
			return
		}
		b.set.Logger.Warn("cannot write a source to the log; starting it again", "source", b.origin, "error", err)
		backoff.Sleep(ctx, time.Second)
	}
}

// A shift is the reading of a broker from one start, until the lease is lost or a write fails.
type shift struct {
	*broker
	intake *intake
	links  []*link
}

func (b *broker) work(ctx context.Context, lease *cluster.Lease) error {
	ctx, cancel := context.WithCancel(ctx)
	sh := &shift{broker: b, intake: newIntake(b.set, b.set.Log.Writer(b.origin, lease.Held))}
	var wg sync.WaitGroup
	for range b.connections {
		l := newLink(sh)
		sh.links = append(sh.links, l)
		wg.Go(func() { l.run(ctx) })
	}
	wg.Go(func() {
		for sh.review(); backoff.Sleep(ctx, min(time.Second, b.set.Linger/2)); {
			sh.review()
		}
	})
	b.current.Store(sh)
	stop := listenMethod.Serve(b.set.Node.Conn, b.origin, func(ctx context.Context, channel string) (event.Position, error) {
		c, err := b.set.Parse(channel)
		if err != nil {
			return 0, err
		}
		return sh.linkFor(channel).await(ctx, c)
	})

	err := sh.intake.run(ctx)
	cancel()
	stop()
	b.current.Store(nil)
	wg.Wait()
	return err
}

func (sh *shift) linkFor(channel string) *link {
	return sh.links[xxhash.Sum64String(channel)%uint64(len(sh.links))]
}

// review tells the links which channels are still wanted.
func (sh *shift) review() {
	for _, c := range sh.set.Pinned() {
		if event.OriginOf(c) == sh.origin {
			sh.linkFor(c.String()).want(c)
		}
	}
	for _, e := range sh.set.wants.On(sh.origin) {
		if c, err := sh.set.Parse(e.Value); err == nil {
			sh.linkFor(e.Value).want(c)
		}
	}
	for _, l := range sh.links {
		l.kick.Send()
	}
}

func (b *broker) status() Status {
	sh := b.current.Load()
	if sh == nil {
		return statusOf(false, nil)
	}
	for _, l := range sh.links {
		if status := l.status(); status.State != Connected {
			return status
		}
	}
	return statusOf(true, nil)
}
