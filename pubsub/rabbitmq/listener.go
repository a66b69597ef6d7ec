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

// A listener's consumers share one AMQP channel, of which a connection has only a few thousand.
type listener struct {
	conn      *conn
	consumers *amqp.Channel
	receiver  pubsub.Receiver
	acks      *acker
	subs      map[string]*subscription // used by the caller's methods alone

	closing atomic.Bool
	running sync.WaitGroup
}

type subscription struct {
	route
	name  string
	queue string // also its consumer tag
	bound time.Time
	ended atomic.Bool // Whoever sets it reports the end, if there is anything to report.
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
		if l.consumers, err = c.Channel(); err != nil {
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
			a.publishers.Reset() // After a silent fault each would otherwise cost one publish.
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
	err = l.conn.do(ctx, func() error {
		ch, err := l.conn.channel()
		if err != nil {
			return err
		}
		if _, err := ch.QueueDeclare(s.queue, false, true, true, false, nil); err != nil {
			return err
		}
		// Basic.Get proves the right to read, a refusal of which would close the consumers' channel.
		if _, _, err = ch.Get(s.queue, true); err == nil {
			err = l.bind(s)
		}
		if err != nil {
			return errors.Join(err, l.deleteQueue(s))
		}
		deliveries, err = l.consumers.Consume(s.queue, s.queue, false, true, false, false, nil)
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
			l.acks.add(tag) // The broker closes a channel that leaves one open for too long.
			continue
		}
		m := pubsub.Message{Data: d.Body, Meta: meta(&d)}
		if s.pattern {
			// The subscription's exchange, not the first that the message passed through.
			m.Topic = s.exchange + "/" + d.RoutingKey
		}
		l.receiver.Receive(pubsub.Batch{Name: s.name, Messages: []pubsub.Message{m}, Stored: sync.OnceFunc(func() { l.acks.add(tag) })})
	}
	if !l.consumers.IsClosed() && !s.ended.Swap(true) {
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
	// The queue deletes itself with its only consumer.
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

// Ping also makes bindings again, those checked longest ago first. Deleting an
// exchange removes its bindings and tells no consumer, so there is no other way to notice.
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

// verify ends a subscription that can no longer be bound. Its error concerns the connection.
func (l *listener) verify(ctx context.Context, s *subscription) error {
	if !s.ended.Load() {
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
		if !s.ended.Swap(true) {
			defer l.receiver.Lost(s.name, err)
		}
	}
	return l.Unlisten(ctx, s.name)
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
