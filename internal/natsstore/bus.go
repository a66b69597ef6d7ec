package natsstore

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const timeoutHeader = "Timeout"

// Broadcast implements [store.Bus].
func (s *Store) Broadcast(subject string, data []byte) error {
	return s.conn.Publish(s.subject(subject), data)
}

// Listen implements [store.Bus].
func (s *Store) Listen(filter string, receive func(subject string, data []byte)) (stop func()) {
	return s.subscribe(filter, "", func(m *nats.Msg) { receive(strings.TrimPrefix(m.Subject, s.subject("")), m.Data) })
}

// Ask implements [store.Bus].
func (s *Store) Ask(ctx context.Context, subject string, timeout time.Duration, data []byte) ([]byte, error) {
	question := &nats.Msg{Subject: s.subject(subject), Header: nats.Header{timeoutHeader: {timeout.String()}}, Data: data}
	reply, err := s.conn.RequestMsgWithContext(ctx, question)
	if errors.Is(err, nats.ErrNoResponders) {
		return nil, store.ErrNoAnswerer
	}
	if err != nil {
		return nil, err
	}
	return reply.Data, nil
}

// Answer implements [store.Bus].
func (s *Store) Answer(subject string, receive func(store.Question)) (stop func()) {
	return s.subscribe(subject, "gateways", func(m *nats.Msg) {
		timeout, err := time.ParseDuration(m.Header.Get(timeoutHeader))
		if err != nil {
			return // No gateway sent it.
		}
		reply := func(data []byte) { _ = m.Respond(data) } // If that fails, the asker times out.
		receive(store.Question{Data: m.Data, Timeout: timeout, Reply: reply})
	})
}

// subscribe gives each message to one member of a queue group, or with no group to every subscriber.
func (s *Store) subscribe(filter, queueGroup string, receive nats.MsgHandler) (stop func()) {
	sub, err := s.conn.QueueSubscribe(s.subject(filter), queueGroup, receive)
	if err != nil { // Only a closed connection refuses a subscription.
		s.opts.Logger.Error("cannot listen to other nodes", "subject", filter, "error", err)
		return func() {}
	}
	return func() { _ = sub.Unsubscribe() } // It fails only if the connection is gone.
}
