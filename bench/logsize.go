package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
)

// A quietLog is a gateway with quiet channels, which have had a few events since the cursor and none after those.
type quietLog struct {
	*server
	cursor string
}

// Each measurement reads quiet channels of its own, so that none finds them in a cache.
func (t *trial) quietChannels() int { return t.scaled(200) }

func quietChannel(i int) string { return "quiet" + strconv.Itoa(i) }

func logSize(t *trial) (err error) {
	if t.fullLog == nil {
		lasting := *t
		lasting.scope = &t.series.scope
		if t.fullLog, err = lasting.startLog(true); err != nil {
			return err
		}
	}
	empty, err := t.startLog(false)
	if err == nil {
		err = t.measureLog(empty, emptyLog)
	}
	if err != nil {
		return err
	}
	return t.measureLog(t.fullLog, fullLog)
}

// startLog starts a gateway. A full one is written to until it drops its oldest
// events, and has about three quarters of its log after those of the quiet channels.
func (t *trial) startLog(full bool) (l *quietLog, err error) {
	const fillerSize, step = 1000, 2000
	retention := max(t.scaled(1<<30), 64<<20)
	l = new(quietLog)
	if l.server, err = t.start("--retention-size", strconv.Itoa(retention)); err != nil {
		return nil, err
	}
	beginning, err := t.now(l.server)
	filler := load.Message(fillerSize)
	fill := func(n int) error {
		return t.store(l.server, n, filler, func(i int) string { return channelName(i % 1000) })
	}
	if err == nil && full {
		err = fill(retention / 4 / fillerSize)
	}
	if err == nil {
		l.cursor, err = t.now(l.server)
	}
	if quiet := 2 * t.runs * t.quietChannels(); err == nil {
		err = t.store(l.server, quiet*missed, message, func(i int) string { return quietChannel(i % quiet) })
	}
	for written := 0; full && err == nil; written += step * fillerSize {
		if written > 2*retention {
			return nil, errors.New("the log has taken twice its size, and has dropped nothing")
		}
		var p page
		if err = fill(step); err == nil {
			p, err = t.history(l.server, channelName(0), beginning+"&limit=1")
		}
		full = !p.Gap
	}
	return l, err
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
	if err == nil {
		c, err = t.measure(l.server, subject+" publish", func() error { return a.flood(rounds) })
	}
	if err != nil {
		return err
	}
	t.record(logPublishRow, subject, microsecondsEach(c.wall, channels*rounds))
	a.crowd.Close()
	return nil
}
