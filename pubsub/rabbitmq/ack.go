package rabbitmq

import (
	"sync"

	amqp "github.com/rabbitmq/amqp091-go"
)

// An acker writes acknowledgements for others, so that storing never waits on the network.
type acker struct {
	wake chan struct{}

	mu   sync.Mutex
	tags []uint64 // bounded by prefetch: the broker sends no more until these are written
}

func newAcker() *acker { return &acker{wake: make(chan struct{}, 1)} }

func (a *acker) add(tag uint64) {
	a.mu.Lock()
	a.tags = append(a.tags, tag)
	a.mu.Unlock()
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

// run acknowledges until the channel closes, and returns why it did.
func (a *acker) run(ch *amqp.Channel, closed <-chan *amqp.Error) error {
	for {
		select {
		case reason := <-closed:
			if reason == nil {
				return amqp.ErrClosed
			}
			return reason
		case <-a.wake:
		}
		a.mu.Lock()
		tags := a.tags
		a.tags = nil
		a.mu.Unlock()
		for _, tag := range tags {
			// One by one, since the tags between belong to other subscriptions.
			if ch.Ack(tag, false) != nil {
				break // The channel is closing, and will say why.
			}
		}
	}
}
