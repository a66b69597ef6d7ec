package pubsub

import "encoding/json"

// A Format says how a message's bytes reach a subscriber.
type Format uint8

// The formats. Their numbers are stored in the log.
const (
	Text  Format = iota // a string; bytes that are not UTF-8 are treated as Bytes
	JSON                // the value itself, with every digit kept
	Bytes               // a base64 string, marked with encoding "base64"
)

// A Message is a payload on its way into a channel.
type Message struct {
	Data   []byte
	Format Format

	// Key makes a publish idempotent. For ten minutes, another publish to the channel with this key stores nothing.
	Key string

	// Topic is the concrete name, without adapter or namespace, under which a
	// broker delivered the message to a pattern. Only adapters set it.
	Topic string
	// Meta holds a broker's headers, and must marshal to JSON. Only adapters set it.
	Meta map[string]any
}

// A Transformer converts between a channel's payloads and the JSON that clients
// see. Its methods are called concurrently. They must not change their argument, and
// must always give the same result for the same input. They must also be quick,
// because other subscribers wait while Decode runs.
type Transformer interface {
	// Decode turns a payload into the data of an event. On an error the message
	// goes to system:invalid and the stream goes on.
	Decode(payload []byte) (json.RawMessage, error)
	// Encode turns published data into a payload. An error refuses the publish.
	Encode(data json.RawMessage) ([]byte, error)
}
