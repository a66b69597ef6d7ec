package memgateway

import (
	"context"
	"strconv"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A listener is one connection to a [Broker], whose lock guards it. It implements [pubsub.Listener].
type listener struct {
	broker   *Broker
	receiver pubsub.Receiver
	names    map[string]bool
	silent   bool
}

func (l *listener) Listen(_ context.Context, name, after string) error {
	b := l.broker
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, open := b.listeners[l]; !open {
		return ErrDown
	}
	if err := b.refusals[name]; err != nil {
		return err
	}
	if after != "" {
		had, err := strconv.Atoi(after)
		if err != nil || had < b.forgotten[name] {
			return pubsub.ErrPositionLost
		}
		for _, batch := range b.batches[name][had:] {
			l.receiver.Receive(batch)
		}
	}
	l.names[name] = true
	return nil
}

func (l *listener) Unlisten(_ context.Context, name string) error {
	l.broker.mu.Lock()
	defer l.broker.mu.Unlock()
	delete(l.names, name)
	return nil
}

func (l *listener) Ping(ctx context.Context) error {
	l.broker.mu.Lock()
	silent := l.silent
	l.broker.mu.Unlock()
	if silent {
		<-ctx.Done()
	}
	return ctx.Err()
}

func (l *listener) Close() error {
	l.broker.mu.Lock()
	defer l.broker.mu.Unlock()
	delete(l.broker.listeners, l)
	return nil
}
