package adaptertest_test

import (
	"context"
	"net"
	"net/url"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// NATS is a whole adapter, for the plain subjects of the NATS server at Addr.
type NATS struct{ Addr string }

func (a NATS) Connect(ctx context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", a.Addr)
	if err != nil {
		return nil, err
	}
	l := &listener{socket: socket, receiver: r, subs: map[string]*nats.Subscription{}}
	// The NATS library takes no context, so closing the socket is how a call is interrupted.
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	defer stop()
	// The library must not reconnect or drop messages silently, because the gateway has to report a gap.
	l.conn, err = nats.Connect(a.Addr, nats.SetCustomDialer(l), nats.NoReconnect(),
		nats.ClosedHandler(func(c *nats.Conn) { l.lost(c.LastError()) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { l.lost(err) }))
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Publish connects each time, for brevity. A busy adapter keeps a pool.
func (a NATS) Publish(ctx context.Context, name string, m pubsub.Message) error {
	l, err := a.Connect(ctx, nil)
	if err != nil {
		return err
	}
	defer l.Close()
	if err := l.(*listener).conn.Publish(url.PathEscape(name), m.Data); err != nil {
		return err
	}
	return l.Ping(ctx) // After the round trip, the server has the message.
}

func (NATS) Close() error { return nil }

type listener struct {
	socket net.Conn
	conn   *nats.Conn
	subs   map[string]*nats.Subscription

	mu       sync.RWMutex
	receiver pubsub.Receiver // nil once closed
}

func (l *listener) Dial(_, _ string) (net.Conn, error) { return l.socket, nil }

// report runs call, unless the listener is closed.
func (l *listener) report(call func()) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.receiver != nil {
		call()
	}
}

func (l *listener) lost(err error) {
	if err == nil {
		err = net.ErrClosed
	}
	l.report(func() { l.receiver.Lost("", err) })
}

func (l *listener) Listen(ctx context.Context, name, _ string) (err error) {
	l.subs[name], err = l.conn.Subscribe(url.PathEscape(name), func(m *nats.Msg) {
		l.report(func() { l.receiver.Receive(pubsub.Batch{Name: name, Messages: []pubsub.Message{{Data: m.Data}}}) })
	})
	if err != nil {
		return err
	}
	return l.Ping(ctx) // After the round trip, the server has the subscription.
}

func (l *listener) Unlisten(_ context.Context, name string) error {
	sub := l.subs[name]
	delete(l.subs, name)
	return sub.Unsubscribe()
}

func (l *listener) Ping(ctx context.Context) error {
	stop := context.AfterFunc(ctx, func() { l.socket.Close() })
	defer stop()
	return l.conn.Flush()
}

func (l *listener) Close() error {
	l.mu.Lock() // This waits for the reports that are under way.
	l.receiver = nil
	l.mu.Unlock()
	l.socket.Close()
	l.conn.Close()
	return nil
}
