package rabbitmq

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/jackc/puddle/v2"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

var contentTypes = map[pubsub.Format]string{
	pubsub.Text:  "text/plain",
	pubsub.JSON:  "application/json",
	pubsub.Bytes: "application/octet-stream",
}

// Publish has a connection to itself until the broker confirms, so that a refusal,
// which closes the channel, leaves no other message in doubt.
func (a *adapter) Publish(ctx context.Context, name string, m pubsub.Message) error {
	r, err := parseRoute(name)
	if err != nil {
		return err
	}
	held, err := a.acquire(ctx)
	if err != nil {
		return a.unavailable(err)
	}
	var (
		c       = held.Value()
		result  = make(chan error, 1)
		settled atomic.Bool // Whoever sets it decides the connection's fate.
		// The write may outlast this call, after which m.Data is the caller's again.
		msg = amqp.Publishing{ContentType: contentTypes[m.Format], DeliveryMode: amqp.Persistent, Body: append([]byte(nil), m.Data...)}
	)
	a.publishing.Go(func() {
		err := c.do(a.life, func() error { return c.publish(r, msg) })
		if settled.CompareAndSwap(false, true) {
			held.Release()
		} else {
			held.Destroy()
		}
		result <- err
	})
	select {
	case err = <-result:
	case <-ctx.Done():
		err = fmt.Errorf("no confirmation: %w", ctx.Err())
		// The broker does not read a blocked connection, and so would not see it close.
		// It keeps its place in the pool, or every publish would leave one more behind.
		if !c.blocked.Load() && settled.CompareAndSwap(false, true) {
			c.drop()
		}
	}
	if err == nil {
		return nil
	}
	if refusal := r.refusal(err); refusal != nil {
		return refusal
	}
	return a.unavailable(err)
}

func (a *adapter) unavailable(err error) error {
	if reason := a.alarm.Load(); reason != nil {
		return pubsub.Errorf(pubsub.Unavailable, "RabbitMQ blocks publishers (%q); the message may still arrive when the alarm clears", *reason)
	}
	return fmt.Errorf("rabbitmq: publish: %w", err)
}

// acquire passes over connections that ended while they were idle.
func (a *adapter) acquire(ctx context.Context) (*puddle.Resource[*conn], error) {
	for {
		held, err := a.publishers.Acquire(ctx)
		if err != nil || !held.Value().IsClosed() {
			return held, err
		}
		held.Destroy()
	}
}

func (c *conn) publish(r route, msg amqp.Publishing) error {
	ch, err := c.channel()
	if err != nil {
		return err
	}
	confirmation, err := ch.PublishWithDeferredConfirm(r.exchange, r.key, false, false, msg)
	if err == nil && confirmation.Wait() {
		return nil
	}
	if ch.IsClosed() {
		if reason := <-c.workClosed; reason != nil {
			return reason
		}
		return amqp.ErrClosed
	}
	if err != nil {
		return err
	}
	return errors.New("the broker declined the message, as it does when a bound queue is full")
}
