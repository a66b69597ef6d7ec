package main

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
)

// An audience is clients, spread evenly over numbered channels, and the publishers of those channels.
type audience struct {
	*trial
	crowd      *load.Crowd
	publishers load.Publishers
	requests   [][]byte
	rounds     int // messages that each channel has had
}

// gather connects an audience, and sends one message on each channel. That message proves
// that every client is subscribed, and warms the server up.
func (t *trial) gather(s *server, clients, channels, publishers int) (a *audience, err error) {
	a = &audience{trial: t, requests: s.requests(channels)}
	a.crowd, err = t.join(s, clients, func(i int) load.Subscriber { return s.subscriber(i % channels) })
	if err != nil {
		return nil, err
	}
	a.publishers, err = t.publishers(s, publishers)
	if err != nil {
		return nil, err
	}
	return a, a.flood(1)
}

// flood publishes rounds messages to each channel, as fast as the server takes them, and waits for every delivery.
func (a *audience) flood(rounds int) error {
	return a.deliver(rounds, func(ctx context.Context) error {
		return a.publishers.Send(ctx, rounds*len(a.requests), a.requests...)
	})
}

// deliver runs publish while the clients read, until each client has had rounds more messages.
func (a *audience) deliver(rounds int, publish func(context.Context) error) error {
	a.rounds += rounds
	return a.together(publish, func(ctx context.Context) error { return a.crowd.AwaitEach(ctx, a.rounds) })
}

func burst(t *trial) error {
	clients := t.scaled(1000)
	messages := t.scaled(3200)
	s, err := t.start()
	if err != nil {
		return err
	}
	a, err := t.gather(s, clients, 1, 32)
	if err != nil {
		return err
	}
	c, err := t.measure(s, "deliver", func() error { return a.flood(messages) })
	if err != nil {
		return err
	}
	t.record(burstRow, t.server, float64(clients*messages)/c.cpu.Seconds())
	return nil
}

func paced(t *trial) error {
	const interval = time.Second / 25
	clients := t.scaled(2000)
	messages := t.scaled(100)
	s, err := t.start()
	if err != nil {
		return err
	}
	a, err := t.gather(s, clients, 1, 1)
	if err != nil {
		return err
	}
	// One publisher keeps the order, so a client's nth message is the nth that was sent.
	epoch := time.Now()
	earlier := a.rounds
	sent := make([]atomic.Int64, messages) // each message's time since the epoch
	latencies := make([]float64, 0, clients*messages)
	a.crowd.OnDelivery = func(n int) {
		n -= earlier
		if n < messages { // A surplus message has no time of sending. AwaitEach fails the run for it.
			latencies = append(latencies, milliseconds(time.Since(epoch)-time.Duration(sent[n].Load())))
		}
	}
	c, err := t.measure(s, "deliver", func() error {
		return a.deliver(messages, func(ctx context.Context) error {
			start := time.Since(epoch)
			for n := range messages {
				due := start + time.Duration(n)*interval
				at := due // If a slow answer to the previous publish makes this one late, the delay counts as latency.
				if early := due - time.Since(epoch); early > 0 {
					if err := sleep(ctx, early); err != nil {
						return err
					}
					at = time.Since(epoch)
				}
				sent[n].Store(int64(at))
				if err := a.publishers.Send(ctx, 1, a.requests...); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	t.record(pacedRow, t.server, float64(clients*messages)/c.cpu.Seconds())
	t.record(pacedLatencyRow, t.server, p99(latencies))
	return nil
}

func memory(t *trial) error {
	clients := t.scaled(10_000)
	s, err := t.start()
	if err != nil {
		return err
	}
	// One client comes and goes first, so that what the server allocates only once is not counted.
	first, err := t.gather(s, 1, 1, 1)
	if err != nil {
		return err
	}
	first.crowd.Close()
	if err := s.AwaitIdle(t.ctx); err != nil {
		return err
	}
	before, err := s.Resident()
	if err != nil {
		return err
	}
	var after int64
	_, err = t.measureNow(s, "connect", func() (err error) {
		if _, err := t.gather(s, clients, 1, 1); err != nil {
			return err
		}
		if err := s.AwaitIdle(t.ctx); err != nil {
			return err
		}
		after, err = s.Resident() // It is read here, because saving a profile collects the garbage.
		return err
	})
	if err != nil {
		return err
	}
	t.record(memoryRow, t.server, float64(after-before)/1024/float64(clients))
	return nil
}

func publish(t *trial) error {
	const rounds = 6
	channels := t.scaled(10_000)
	var args []string
	if t.server == centrifuge {
		args = append(args, "-history")
	}
	s, err := t.start(args...)
	if err != nil {
		return err
	}
	a, err := t.gather(s, 1, channels, 64)
	if err != nil {
		return err
	}
	c, err := t.measure(s, "publish", func() error { return a.flood(rounds) })
	if err != nil {
		return err
	}
	t.record(publishRow, t.server, float64(channels*rounds)/c.wall.Seconds())
	return nil
}

func channels(t *trial) error {
	for _, size := range []struct {
		subject          string
		channels, rounds int
	}{{fewChannels, t.scaled(1000), 30}, {manyChannels, t.scaled(10_000), 3}} {
		s, err := t.start()
		if err != nil {
			return err
		}
		a, err := t.gather(s, size.channels, size.channels, 64)
		if err != nil {
			return err
		}
		c, err := t.measure(s, size.subject, func() error { return a.flood(size.rounds) })
		if err != nil {
			return err
		}
		t.record(channelsRow, size.subject, microsecondsEach(c.cpu, size.channels*size.rounds))
		a.crowd.Close()
		s.stop()
	}
	return nil
}
