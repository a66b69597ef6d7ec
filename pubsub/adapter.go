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
// Names are a [Channel]'s Name, without adapter or namespace. An error that is
// an [*Error] with any code but Unavailable is the client's fault: it is shown
// and not retried. All others mean that the broker is out of reach.
type Adapter interface {
	// Connect opens a connection for listening, which reports to r until it is
	// closed. The context bounds the attempt, not the connection's life.
	Connect(ctx context.Context, r Receiver) (Listener, error)
	// Publish returns once the broker has taken the message. It is called
	// concurrently, connects on demand, and never sends a message twice.
	Publish(ctx context.Context, name string, m Message) error
	// Close releases what Publish holds. Listeners are closed before it.
	Close() error
}

// A Listener is one connection to a broker. The gateway calls its methods one at
// a time. If a call's context ends first, the Listener may give up the connection.
// It must never reconnect by itself, which would hide a gap: it reports Lost.
type Listener interface {
	// Listen returns once the broker will deliver every later message on name.
	// An error concerns this name alone. After is the last [Batch.Position] that
	// was stored for the name, or empty.
	Listen(ctx context.Context, name, after string) error
	// Unlisten ends a subscription and removes what it made on the broker.
	Unlisten(ctx context.Context, name string) error
	// Ping makes a round trip. An error ends the connection.
	Ping(ctx context.Context) error
	// Close ends the connection and waits until no more calls reach the Receiver.
	Close() error
}

// ErrPositionLost is what [Listener.Listen] returns when the broker can no longer
// replay from the given position. The gateway records a gap and listens afresh.
var ErrPositionLost = errors.New("the broker no longer has the stored position")

// A Receiver takes what a [Listener] hears. Its methods may be called
// concurrently, and also while Listen is still running.
type Receiver interface {
	// Receive queues a batch for the log, and keeps it. It blocks while the queue
	// is full, but not once the Listener is being closed.
	Receive(b Batch)
	// Lost reports that the subscription to name has ended by itself, or, with an
	// empty name, the whole connection. It does not block.
	Lost(name string, err error)
}

// A Batch is what a broker delivered in one piece on one subscription.
type Batch struct {
	Name     string // as given to Listen
	Messages []Message

	// Position is set by brokers that can replay. It is stored together with the
	// messages, of which there may be none, and an outage then leaves no gap.
	Position string
	// Stored, if set, is called once the batch is on disk: the moment to
	// acknowledge it. It must not block for long, and may come after Close.
	Stored func()
}

// A Checker is an [Adapter] that can examine its set-up, for `gateway doctor`.
type Checker interface {
	// Check changes nothing that lasts, and returns at least one finding.
	Check(ctx context.Context) []Finding
}

// A Finding is one result of a check.
type Finding struct {
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"` // a statement or step that mends it
}

// A Level says how much a [Finding] matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Failure Level = "failure"
)
