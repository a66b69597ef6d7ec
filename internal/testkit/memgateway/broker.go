package memgateway

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// ErrDown is the error of a stand-in that is down. Like a real one, it names a host that clients must not be told of.
var ErrDown = errors.New("connect to private.example.com: connection refused")

// A Broker stands in for a broker's server, and is its [pubsub.Adapter]. Several nodes may share one.
// It delivers by exact name, in the goroutine of whoever sends.
type Broker struct {
	replays      bool
	acknowledged atomic.Int64

	mu        sync.Mutex
	down      bool
	listeners map[*listener]struct{}
	refusals  map[string]error          // by name
	batches   map[string][]pubsub.Batch // all that were sent, by name; a position is a count of them
	forgotten map[string]int            // how many of those can no longer be replayed
}

// NewBroker returns a broker that gives no positions. What is sent while nobody listens is lost.
func NewBroker() *Broker {
	return &Broker{
		listeners: map[*listener]struct{}{}, refusals: map[string]error{},
		batches: map[string][]pubsub.Batch{}, forgotten: map[string]int{},
	}
}

// NewReplayingBroker returns a broker that gives each batch a position, and can go on from one.
func NewReplayingBroker() *Broker {
	b := NewBroker()
	b.replays = true
	return b
}

// WithBroker gives a node a broker under an adapter's name.
func WithBroker(name string, adapter pubsub.Adapter) Option {
	return func(c *Config) {
		if c.Brokers == nil {
			c.Brokers = map[string]pubsub.Adapter{}
		}
		c.Brokers[name] = adapter
	}
}

// Send sends each text as a batch of its own, as another producer would. It works even while the broker is down for the gateway.
func (b *Broker) Send(name string, texts ...string) {
	for _, text := range texts {
		b.SendBatch(name, pubsub.Message{Data: []byte(text)})
	}
}

// SendBatch sends messages in one piece. It blocks while a gateway has no room for them.
func (b *Broker) SendBatch(name string, messages ...pubsub.Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch := pubsub.Batch{Name: name, Messages: messages, Stored: func() { b.acknowledged.Add(1) }}
	if b.replays {
		batch.Position = strconv.Itoa(len(b.batches[name]) + 1)
	}
	b.batches[name] = append(b.batches[name], batch)
	for l := range b.listeners {
		if l.names[name] && !l.silent {
			l.receiver.Receive(batch)
		}
	}
}

// Sent returns the payloads of all messages on a name, whoever sent them.
func (b *Broker) Sent(name string) (payloads []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, batch := range b.batches[name] {
		for _, m := range batch.Messages {
			payloads = append(payloads, string(m.Data))
		}
	}
	return payloads
}

// Acknowledged counts the batches that a gateway has said are stored.
func (b *Broker) Acknowledged() int { return int(b.acknowledged.Load()) }

// Subscriptions returns the sorted names that are listened to, once for each connection that does so.
func (b *Broker) Subscriptions() (names []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for l := range b.listeners {
		names = slices.AppendSeq(names, maps.Keys(l.names))
	}
	slices.Sort(names)
	return names
}

// SetDown ends every connection and refuses new ones, or accepts them again.
func (b *Broker) SetDown(down bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.down = down
	if !down {
		return
	}
	for l := range b.listeners {
		l.receiver.Lost("", ErrDown)
	}
	clear(b.listeners)
}

// Silence makes the present connections stop delivering and stop answering pings, without ending them.
func (b *Broker) Silence() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for l := range b.listeners {
		l.silent = true
	}
}

// Refuse ends the subscriptions to a name with an error, and gives it to later attempts too. A nil error lifts the refusal.
func (b *Broker) Refuse(name string, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refusals[name] = err
	for l := range b.listeners {
		if err != nil && l.names[name] {
			delete(l.names, name)
			l.receiver.Lost(name, err)
		}
	}
}

// Forget makes the broker unable to replay what has been sent on a name so far.
func (b *Broker) Forget(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.forgotten[name] = len(b.batches[name])
}

func (b *Broker) isDown() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.down
}

// Connect implements [pubsub.Adapter].
func (b *Broker) Connect(_ context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.down {
		return nil, ErrDown
	}
	l := &listener{broker: b, receiver: r, names: map[string]bool{}}
	b.listeners[l] = struct{}{}
	return l, nil
}

// Publish implements [pubsub.Adapter].
func (b *Broker) Publish(_ context.Context, name string, m pubsub.Message) error {
	if b.isDown() {
		return ErrDown
	}
	b.SendBatch(name, pubsub.Message{Data: m.Data}) // A broker carries only the bytes, and not their format.
	return nil
}

// Close implements [pubsub.Adapter].
func (*Broker) Close() error { return nil }

// Check implements [pubsub.Checker].
func (b *Broker) Check(context.Context) []pubsub.Finding { return findings(b.isDown()) }

func findings(down bool) []pubsub.Finding {
	if down {
		return []pubsub.Finding{{Level: pubsub.Failure, Message: ErrDown.Error()}}
	}
	return []pubsub.Finding{{Level: pubsub.OK, Message: "the server answers"}}
}
