package cdc

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// A memLog is a table.Log in memory that refuses what the real one would.
type memLog struct {
	mu         sync.Mutex
	events     []*event.Event
	checkpoint []byte
	inventory  []byte
	entries    uint64
	hook       hook
}

// A hook runs in place of each Append and Save. It calls write, or does not, and returns the outcome to report.
type hook func(ctx context.Context, events []*event.Event, write func()) error

func (l *memLog) setHook(h hook) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hook = h
}

func (l *memLog) Checkpoint() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.checkpoint
}

func (l *memLog) Inventory() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.inventory
}

func (l *memLog) SaveInventory(_ context.Context, inventory []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inventory = inventory
	return nil
}

func (l *memLog) Save(ctx context.Context, checkpoint []byte) error {
	return l.Append(ctx, nil, checkpoint)
}

func (l *memLog) Append(ctx context.Context, events []*event.Event, checkpoint []byte) error {
	size := 0
	for _, e := range events {
		size += e.Size()
	}
	if len(events) > event.MaxPerEntry || len(events) > 1 && size > table.MaxBatch {
		panic(fmt.Sprintf("an append of %d events and %d bytes", len(events), size))
	}
	write := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(events) > 0 {
			l.entries++
		}
		for i, e := range events {
			e.Pos = event.EndOf(l.entries) - event.Position(len(events)-1-i)
		}
		l.events, l.checkpoint = append(l.events, events...), checkpoint
	}
	l.mu.Lock()
	h := l.hook
	l.mu.Unlock()
	if h != nil {
		return h(ctx, events, write)
	}
	write()
	return nil
}

func (l *memLog) End() event.Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return event.EndOf(l.entries)
}

func (l *memLog) Scan(_ context.Context, channel string, after, until event.Position, fn func(*event.Event)) error {
	for _, e := range l.all() {
		if (e.Channel == channel || strings.HasSuffix(e.Channel, ":*")) && e.Pos > after && e.Pos <= until {
			fn(e)
		}
	}
	return nil
}

func (l *memLog) all() []*event.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.events)
}
