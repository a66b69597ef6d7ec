package rabbitmq

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	queuePrefix = "ratatosk."
	// prefetch bounds the messages of one subscription that are not yet stored.
	prefetch = 256
	// rebindBudget bounds the time that one Ping spends on bindings.
	rebindBudget = time.Second
)

// A listener is one connection. All its consumers share one AMQP channel, because a
// connection can have only a few thousand channels.
type listener struct {
	conn      *conn
	consumers *amqp.Channel
	receiver  pubsub.Receiver
	acks      *acker
	subs      map[string]*subscription // needs no lock, because only the Listener's methods use it

	closing atomic.Bool
	// Connect and Listen add to running, and Close waits for it. Those calls never overlap.
	running sync.WaitGroup
}

type subscription struct {
	route
	name  string
	queue string      // also its consumer tag
	bound time.Time   // when the queue was last bound
	ended atomic.Bool // Only the goroutine that sets it may call Lost, so a loss is reported once.
	done  chan struct{}
}

func (a *adapter) Connect(ctx context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	c, err := a.dial(ctx, "listener")
	if err != nil {
		return nil, fmt.Errorf("rabbitmq: %w", err)
	}
	l := &listener{conn: c, receiver: r, acks: newAcker(), subs: map[string]*subscription{}}
	var closed chan *amqp.Error
	err = c.do(ctx, func() (err error) {
		l.consumers, err = c.Channel()
		if err != nil {
			return err
		}
		closed = l.consumers.NotifyClose(make(chan *amqp.Error, 1))
		return l.consumers.Qos(prefetch, 0, false)
	})
	if err != nil {
		c.close()
		return nil, fmt.Errorf("rabbitmq: open a channel: %w", err)
	}
	l.running.Go(func() {
		err := l.acks.run(l.consumers, closed)
		if !l.closing.Load() {
			c.drop()
			// After a silent network fault, each publisher's connection would otherwise fail one publish.
			a.publishers.Reset()
			r.Lost("", fmt.Errorf("rabbitmq: connection ended: %w", err))
		}
	})
	return l, nil
}

func (l *listener) Listen(ctx context.Context, name, _ string) error {
	r, err := parseRoute(name)
	if err != nil {
		return err
	}
	if r.exchange == "" {
		return pubsub.Errorf(pubsub.InvalidChannel, "RabbitMQ's default exchange takes no subscribers; name another, such as amq.topic/%.80s", r.key)
	}
	if err := l.Unlisten(ctx, name); err != nil {
		return err
	}
	s := &subscription{route: r, name: name, queue: queuePrefix + rand.Text(), done: make(chan struct{})}
	var deliveries <-chan amqp.Delivery
	err = l.conn.do(ctx, func() (err error) {
		deliveries, err = l.startConsumer(s)
		return err
	})
	if refusal := r.refusal(err); refusal != nil {
		return refusal
	}
	if err != nil {
		return fmt.Errorf("rabbitmq: listen: %w", err)
	}
	l.subs[name] = s
	l.running.Go(func() { l.consume(s, deliveries) })
	return nil
}

// startConsumer declares and binds a subscription's queue, and starts to consume from it.
func (l *listener) startConsumer(s *subscription) (<-chan amqp.Delivery, error) {
	ch, err := l.conn.channel()
	if err != nil {
		return nil, err
	}
	if _, err := ch.QueueDeclare(s.queue, false, true, true, false, nil); err != nil {
		return nil, err
	}
	// Get tests the permission to read. If Consume were refused instead, the broker
	// would close the channel that all consumers share.
	if _, _, err := ch.Get(s.queue, true); err != nil {
		return nil, errors.Join(err, l.deleteQueue(s))
	}
	if err := l.bind(s); err != nil {
		return nil, errors.Join(err, l.deleteQueue(s))
	}
	return l.consumers.Consume(s.queue, s.queue, false, true, false, false, nil)
}

func (l *listener) bind(s *subscription) error {
	ch, err := l.conn.channel()
	if err != nil {
		return err
	}
	s.bound = time.Now()
	return ch.QueueBind(s.queue, s.key, s.exchange, false, nil)
}

func (l *listener) deleteQueue(s *subscription) error {
	ch, err := l.conn.channel()
	if err != nil {
		return err
	}
	_, err = ch.QueueDelete(s.queue, false, false, false)
	return err
}

func (l *listener) consume(s *subscription, deliveries <-chan amqp.Delivery) {
	defer close(s.done)
	for d := range deliveries {
		tag := d.DeliveryTag
		if s.ended.Load() {
			l.acks.add(tag) // The broker closes a channel that leaves a delivery unacknowledged for too long.
			continue
		}
		m := pubsub.Message{Data: d.Body, Meta: meta(&d)}
		if s.pattern {
			// d.Exchange is where the message was published, which may be another exchange that is bound to this one.
			m.Topic = s.exchange + "/" + d.RoutingKey
		}
		l.receiver.Receive(pubsub.Batch{Name: s.name, Messages: []pubsub.Message{m}, Stored: sync.OnceFunc(func() { l.acks.add(tag) })})
	}
	if l.consumers.IsClosed() {
		return // The acker's goroutine reports the loss of the whole connection.
	}
	alreadyEnded := s.ended.Swap(true)
	if !alreadyEnded {
		l.receiver.Lost(s.name, fmt.Errorf("rabbitmq: the broker removed queue %s", s.queue))
	}
}

func (l *listener) Unlisten(ctx context.Context, name string) error {
	s := l.subs[name]
	if s == nil {
		return nil
	}
	s.ended.Store(true)
	delete(l.subs, name)
	// The broker deletes the queue when its only consumer is cancelled.
	if err := l.conn.do(ctx, func() error { return l.consumers.Cancel(s.queue, false) }); err != nil {
		l.conn.drop()
		return fmt.Errorf("rabbitmq: unlisten: %w", err)
	}
	select {
	case <-s.done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Ping also binds the queues again, starting with those that were bound longest ago. Deleting
// an exchange removes its bindings without telling consumers, so there is no other way to notice.
func (l *listener) Ping(ctx context.Context) error {
	if err := l.conn.do(ctx, func() error { return l.consumers.Qos(prefetch, 0, false) }); err != nil {
		return fmt.Errorf("rabbitmq: ping: %w", err)
	}
	start := time.Now()
	for _, s := range slices.SortedFunc(maps.Values(l.subs), func(a, b *subscription) int { return a.bound.Compare(b.bound) }) {
		if time.Since(start) > rebindBudget {
			break
		}
		if err := l.verify(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// verify binds a subscription's queue again, and ends the subscription if the broker
// refuses. It returns an error only if the connection has failed.
func (l *listener) verify(ctx context.Context, s *subscription) error {
	if s.ended.Load() {
		return l.Unlisten(ctx, s.name)
	}
	err := l.conn.do(ctx, func() error { return l.bind(s) })
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*amqp.Error](err); !ok || !e.Server || l.conn.IsClosed() {
		return fmt.Errorf("rabbitmq: ping: %w", err)
	}
	if refusal := s.refusal(err); refusal != nil {
		err = refusal
	}
	alreadyEnded := s.ended.Swap(true)
	unlistenErr := l.Unlisten(ctx, s.name)
	if !alreadyEnded {
		l.receiver.Lost(s.name, err)
	}
	return unlistenErr
}

func (l *listener) Close() error {
	l.closing.Store(true)
	for _, s := range l.subs {
		s.ended.Store(true)
	}
	l.conn.close()
	l.running.Wait()
	return nil
}
