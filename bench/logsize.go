package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
)

// A quietLog is a gateway with quiet channels. Each of those had a few events just after
// the cursor, and has had none since.
type quietLog struct {
	*server
	cursor string
}

// quietChannels returns how many channels one measurement reads. Each measurement has
// channels of its own, so that it cannot find them in a cache.
func (t *trial) quietChannels() int { return t.scaled(200) }

func quietChannel(i int) string { return "quiet" + strconv.Itoa(i) }

func logSize(t *trial) (err error) {
	if t.fullLog == nil {
		lasting := *t // The full log must outlast this trial, so the series owns it.
		lasting.scope = &t.series.scope
		t.fullLog, err = lasting.startLog(true)
		if err != nil {
			return err
		}
	}
	empty, err := t.startLog(false)
	if err != nil {
		return err
	}
	if err := t.measureLog(empty, emptyLog); err != nil {
		return err
	}
	return t.measureLog(t.fullLog, fullLog)
}

// startLog starts a gateway. A full one is written to until it drops its oldest
// events, and has about three quarters of its log after those of the quiet channels.
func (t *trial) startLog(full bool) (*quietLog, error) {
	retention := max(t.scaled(1<<30), 64<<20)
	s, err := t.start("--retention-size", strconv.Itoa(retention))
	if err != nil {
		return nil, err
	}
	beginning, err := t.now(s)
	if err != nil {
		return nil, err
	}
	if full {
		if err := t.fill(s, retention/4/fillerSize); err != nil {
			return nil, err
		}
	}
	cursor, err := t.now(s)
	if err != nil {
		return nil, err
	}
	quiet := 2 * t.runs * t.quietChannels() // Each run measures both resume and history.
	if err := t.store(s, quiet*missed, message, func(i int) string { return quietChannel(i % quiet) }); err != nil {
		return nil, err
	}
	if full {
		if err := t.fillUntilDropped(s, beginning, retention); err != nil {
			return nil, err
		}
	}
	return &quietLog{server: s, cursor: cursor}, nil
}

// fillerSize is the size of the messages that fill a log.
const fillerSize = 1000

// fill publishes n messages that no measurement reads.
func (t *trial) fill(s *server, n int) error {
	return t.store(s, n, load.Message(fillerSize), func(i int) string { return channelName(i % 1000) })
}

// fillUntilDropped fills the log until a read from the cursor gives a gap.
func (t *trial) fillUntilDropped(s *server, cursor string, retention int) error {
	const step = 2000
	for written := 0; written <= 2*retention; written += step * fillerSize {
		if err := t.fill(s, step); err != nil {
			return err
		}
		p, err := t.history(s, channelName(0), cursor+"&limit=1")
		if err != nil || p.Gap {
			return err
		}
	}
	return errors.New("the log has taken twice its size, and has dropped nothing")
}

func (t *trial) measureLog(l *quietLog, subject string) error {
	n := t.quietChannels()
	first := 2 * t.run * n
	c, err := t.connect(l.server, subject+" resume", n, missed, func(i int) load.Subscriber {
		return subscription(quietChannel(first+i), since(l.cursor))
	})
	if err != nil {
		return err
	}
	t.record(logResumeRow, subject, microsecondsEach(c.wall, n))

	c, err = t.measure(l.server, subject+" history", func() error {
		for i := range n {
			p, err := t.history(l.server, quietChannel(first+n+i), l.cursor)
			if err != nil {
				return err
			}
			if len(p.Messages) != missed || p.Gap {
				return fmt.Errorf("a history has %d of %d messages (gap: %t)", len(p.Messages), missed, p.Gap)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	t.record(logHistoryRow, subject, microsecondsEach(c.wall, n))

	const rounds = 20
	channels := t.scaled(1000)
	a, err := t.gather(l.server, 1, channels, 64)
	if err != nil {
		return err
	}
	c, err = t.measure(l.server, subject+" publish", func() error { return a.flood(rounds) })
	if err != nil {
		return err
	}
	t.record(logPublishRow, subject, microsecondsEach(c.wall, channels*rounds))
	a.crowd.Close()
	return nil
}
