package eventlog

import (
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	activeChannels = 20_000
	activeFor      = 10 * time.Minute
)

// activity counts the events that this node wrote, for a bounded number of recently active channels.
type activity struct {
	mu       sync.Mutex
	channels map[string]*tally
	swept    time.Time
}

type tally struct {
	events uint64
	active bool // since the last sweep
}

func (a *activity) count(events []*event.Event) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sweep()
	var t *tally
	for i, e := range events {
		if e.Kind != event.Message {
			continue
		}
		if t == nil || e.Channel != events[i-1].Channel {
			if t = a.channels[e.Channel]; t == nil {
				if t = new(tally); len(a.channels) < activeChannels {
					a.channels[strings.Clone(e.Channel)] = t
				}
			}
		}
		t.events, t.active = t.events+1, true
	}
}

func (a *activity) sweep() {
	if a.channels == nil {
		a.channels, a.swept = map[string]*tally{}, time.Now()
	}
	if time.Since(a.swept) < activeFor {
		return
	}
	a.swept = time.Now()
	maps.DeleteFunc(a.channels, func(_ string, t *tally) bool {
		idle := !t.active
		t.active = false
		return idle
	})
}

// Activity returns how many events this node has written to each channel that was active of late.
func (l *Log) Activity() map[string]uint64 {
	a := &l.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sweep()
	counts := make(map[string]uint64, len(a.channels))
	for channel, t := range a.channels {
		counts[channel] = t.events
	}
	return counts
}

// ForgetActivity takes a channel out of [Log.Activity] until its next event.
func (l *Log) ForgetActivity(channel string) {
	l.activity.mu.Lock()
	defer l.activity.mu.Unlock()
	delete(l.activity.channels, channel)
}
