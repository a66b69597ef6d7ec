package main

import "github.com/ratatosk-gateway/ratatosk/bench/internal/load"

// missed is how many events a client resumes.
const missed = 10

func since(cursor string) string { return `,"since":"` + cursor + `"` }

func resume(t *trial) error {
	if err := resumeOver(t, resumeRow, "one channel", 1); err != nil {
		return err
	}
	return resumeOver(t, resumeApartRow, "a channel each", t.scaled(10_000))
}

func resumeOver(t *trial, r row, label string, channels int) error {
	clients := t.scaled(10_000)
	s, err := t.start()
	if err != nil {
		return err
	}
	defer s.stop()
	channel := func(i int) string { return channelName(i % channels) }
	var connecting cost
	for range 2 { // Only the second pass counts. The first grows the server's heap, which would flatter the resume.
		connecting, err = t.connect(s, label+" fresh", clients, 0, func(i int) load.Subscriber { return subscription(channel(i), "") })
		if err != nil {
			return err
		}
	}
	cursor, err := t.now(s)
	if err != nil {
		return err
	}
	if err := t.store(s, channels*missed, message, channel); err != nil {
		return err
	}
	c, err := t.connect(s, label+" resuming", clients, missed, func(i int) load.Subscriber { return subscription(channel(i), since(cursor)) })
	if err != nil {
		return err
	}
	t.record(r, fresh, milliseconds(connecting.wall))
	t.record(r, resuming, milliseconds(c.wall))
	return nil
}

// connect measures how long clients take to subscribe and to get the given number of events
// each. The clients then disconnect.
func (t *trial) connect(s *server, label string, clients, events int, subscriber func(i int) load.Subscriber) (cost, error) {
	crowd, err := t.crowd(s)
	if err != nil {
		return cost{}, err
	}
	defer crowd.Close()
	return t.measure(s, label, func() error {
		if err := crowd.Join(t.ctx, clients, subscriber); err != nil {
			return err
		}
		return crowd.AwaitEach(t.ctx, events)
	})
}
