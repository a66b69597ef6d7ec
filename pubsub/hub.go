package pubsub

import (
	"context"
	"encoding/json"
	"errors"
)

// A Hub publishes to a gateway's channels and subscribes to them. An embedded
// gateway has one with every right, and package client has one for a gateway
// elsewhere. It is safe for concurrent use.
//
// Only this module implements it, and methods may be added.
type Hub interface {
	// Publish returns the message's cursor once it is on disk. For a broker's
	// channel it returns once the broker took the message, and there is no cursor.
	Publish(ctx context.Context, channel string, m Message) (cursor string, err error)
	// Subscribe starts a subscription, which the caller must end. Its first event
	// is Connected, or Disconnected while the source is down.
	Subscribe(ctx context.Context, channel string, opts Options) (Subscription, error)
}

// Options are those of a subscribe frame. The zero value is every event from now on.
type Options struct {
	// Since is a cursor, or "oldest".
	Since       string
	Filter      json.RawMessage
	Transformer string
	// Limit ends the subscription after that many events.
	Limit int

	// These are for cdc channels.
	Ops, Columns, Ignore []string
	Snapshot             bool
}

// ErrClosed is what [Subscription.Next] returns after a subscription's last event.
var ErrClosed = errors.New("the subscription has ended")

// A Subscription gives every event once and in order, or a Gap. A reader that is
// slow is fed from the log, and holds up nobody.
//
// Only this module implements it, and methods may be added.
type Subscription interface {
	// Next blocks until there is an event. One goroutine may call it at a time.
	Next(ctx context.Context) (Event, error)
	// Unsubscribe ends the subscription. It may be called more than once, and from any goroutine.
	Unsubscribe()
}

// An EventType is the type of a frame.
type EventType string

// The types of a subscription's events.
const (
	Connected    EventType = "Y_CONNECTED"
	Delivered    EventType = "Y_EVENT"
	Disconnected EventType = "Y_DISCONNECTED"
	Gap          EventType = "Y_GAP"
	Synced       EventType = "Y_SYNCED"
)

// An Event is a frame of a subscription.
type Event struct {
	Type    EventType `json:"type"`
	Channel string    `json:"channel"`
	// Topic is the concrete channel, under a pattern.
	Topic string `json:"topic,omitempty"`
	// Cursor is what to give as Since to go on after this event.
	Cursor string `json:"cursor,omitempty"`
	// Reason is that of a Disconnected or a Gap.
	Reason string          `json:"reason,omitempty"`
	Data   json.RawMessage `json:"data,omitempty"`
	// Encoding is "base64" if Data is a string that stands for bytes.
	Encoding string          `json:"encoding,omitempty"`
	Meta     json.RawMessage `json:"meta,omitempty"`
}

// A Handler has a callback for each type of event. Any may be nil. An error from one ends the subscription.
type Handler struct {
	OnConnect    func(Event) error
	OnEvent      func(Event) error
	OnDisconnect func(Event) error
	OnGap        func(Event) error
	OnSynced     func(Event) error
}

// Handle subscribes, and calls the handler for each event, one at a time, in the
// caller's goroutine. It returns nil when the subscription ends by itself, and
// else the error of a callback or of ctx.
func Handle(ctx context.Context, hub Hub, channel string, opts Options, h Handler) error {
	sub, err := hub.Subscribe(ctx, channel, opts)
	if err != nil {
		return err
	}
	defer sub.Unsubscribe()
	callbacks := map[EventType]func(Event) error{
		Connected: h.OnConnect, Delivered: h.OnEvent, Disconnected: h.OnDisconnect, Gap: h.OnGap, Synced: h.OnSynced,
	}
	for {
		e, err := sub.Next(ctx)
		if errors.Is(err, ErrClosed) {
			return nil
		}
		if callback := callbacks[e.Type]; err == nil && callback != nil {
			err = callback(e)
		}
		if err != nil {
			return err
		}
	}
}
