package fanout

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Tap is for a part of the gateway that reads a channel at its own pace and keeps its own position.
type Tap struct {
	// Wake is sent when the channel may have something new.
	Wake coalesce.Kick

	hub       *Hub
	channel   pubsub.Channel
	selection *eventlog.Selection
	floor     event.Position
}

// Tap starts to watch a channel or pattern. It does not count as a subscriber.
func (h *Hub) Tap(ctx context.Context, c pubsub.Channel) (*Tap, error) {
	floor, err := h.log.Watch(ctx, c)
	if err != nil {
		return nil, err
	}
	tap := &Tap{Wake: coalesce.NewKick(), hub: h, channel: c, selection: eventlog.Select(c), floor: floor}
	h.mu.Lock()
	defer h.mu.Unlock()
	t := h.topic(c)
	t.taps = append(t.taps, tap)
	return tap, nil
}

// Read returns the next page after a position. If its Through is that position, there is nothing new.
func (t *Tap) Read(ctx context.Context, after event.Position) (eventlog.Page, error) {
	until := max(t.floor, t.hub.log.Head())
	if after >= until {
		return eventlog.Page{Through: after}, nil
	}
	return t.hub.log.Read(ctx, t.selection, after, until)
}

// Close ends the watch.
func (t *Tap) Close() {
	h := t.hub
	h.mu.Lock()
	found := h.topic(t.channel)
	found.taps = without(found.taps, t)
	h.dropIfEmpty(t.channel, found)
	h.mu.Unlock()
	h.log.Unwatch(t.channel)
}
