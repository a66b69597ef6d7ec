package rabbitmq

import (
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/queue"
)

// An acker sends acknowledgements from a goroutine of its own, so that writing to the
// log never waits for the network.
type acker struct{ tags *queue.Queue[uint64] }

func newAcker() *acker { return &acker{tags: queue.New[uint64](prefetch)} }

// add queues the acknowledgement of a delivery tag, and never blocks. The broker bounds
// the queue, because it sends each subscription at most prefetch unacknowledged messages.
func (a *acker) add(tag uint64) { a.tags.ForcePut(tag, 1) }

// run sends acknowledgements until the channel closes, and returns why it closed.
func (a *acker) run(ch *amqp.Channel, closed <-chan *amqp.Error) error {
	for {
		select {
		case reason := <-closed:
			if reason == nil {
				return amqp.ErrClosed
			}
			return reason
		case <-a.tags.Ready():
		}
		for _, tag := range a.tags.TakeAll() {
			// Acknowledging several tags at once would include those of other subscriptions.
			if ch.Ack(tag, false) != nil {
				break // The channel is closing, and the reason will arrive on closed.
			}
		}
	}
}
