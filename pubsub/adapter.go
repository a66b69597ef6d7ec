package pubsub

import (
	"context"
	"errors"
)

// An Adapter reaches one broker. It only connects, listens and publishes: the
// gateway above it shares subscriptions, pings, retries with backoff, and tells
// clients of outages. Every method must return soon after its context ends, even
// when the broker has gone silent.
//
// A name is a [Channel]'s Name, without adapter or namespace. An [*Error] with any
// code but Unavailable blames the client's request: the gateway shows it to the
// client, and does not retry. Any other error means that the broker is unreachable.
type Adapter interface {
	// Connect opens a connection for listening, which reports to r until it is
	// closed. The context bounds the attempt, not the connection's life. The gateway
	// retries a failed Connect, and may hold several Listeners at once.
	Connect(ctx context.Context, r Receiver) (Listener, error)
	// Publish blocks until the broker has accepted the message. It is called concurrently,
	// and connects on demand. It must not retry, because that could send a message twice.
	Publish(ctx context.Context, name string, m Message) error
	// Close releases what Publish holds. The gateway closes every Listener first.
	Close() error
}

// A Listener is one connection to a broker. The gateway calls its methods one at
// a time. If a call's context ends first, the Listener may give up the connection.
// A Listener must never reconnect by itself, because that would hide a gap. It calls
// [Receiver.Lost] instead, and the gateway connects again.
type Listener interface {
	// Listen blocks until the broker is sure to deliver every later message on name.
	// An error concerns this name alone. The argument after is the last
	// [Batch.Position] that was stored for the name, or empty.
	Listen(ctx context.Context, name, after string) error
	// Unlisten ends a subscription, and removes what Listen created on the broker.
	Unlisten(ctx context.Context, name string) error
	// Ping blocks for one round trip to the broker. After an error, the gateway closes the Listener.
	Ping(ctx context.Context) error
	// Close ends the connection and waits until no more calls reach the Receiver.
	Close() error
}

// ErrPositionLost is what [Listener.Listen] returns when the broker can no longer
// replay from the given position. The gateway records a gap, and calls Listen with no position.
var ErrPositionLost = errors.New("the broker no longer has the stored position")

// A Receiver takes the messages that a [Listener] gets. Its methods may be called
// concurrently, and also while Listen is still running.
type Receiver interface {
	// Receive queues a batch for the log. It keeps the batch, so the caller must not reuse
	// the batch's memory. It blocks while the queue is full, unless the Listener is being closed.
	Receive(b Batch)
	// Lost reports that the subscription to name has ended without Unlisten. An empty
	// name means that the whole connection has ended. Lost does not block.
	Lost(name string, err error)
}

// A Batch is what a broker delivered in one piece on one subscription.
type Batch struct {
	Name     string // as given to Listen
	Messages []Message

	// Position is set by adapters whose broker can replay. It is stored with the messages
	// and given back to Listen, so an outage leaves no gap. A batch may have only a position.
	Position string
	// Stored, if set, is called once the batch is on disk, which is the moment to acknowledge
	// the batch. It must not block for long, and may be called after the Listener is closed.
	Stored func()
}

// A Checker is an [Adapter] that can examine its set-up, for `gateway doctor`.
type Checker interface {
	// Check blocks until it has tested the broker or ctx ends. It makes no lasting
	// change, and returns at least one finding.
	Check(ctx context.Context) []Finding
}

// A Finding is one result of a check.
type Finding struct {
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"` // a command or a step that fixes the problem
}

// A Level says how much a [Finding] matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Failure Level = "failure"
)
