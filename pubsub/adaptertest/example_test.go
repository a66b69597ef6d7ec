package adaptertest_test

import (
	"cmp"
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
	defer context.AfterFunc(ctx, func() { socket.Close() })() // The library takes no context.
	// It must neither reconnect nor drop messages unannounced: the gateway has a gap to report.
	lost := func(err error) { l.report(func() { r.Lost("", cmp.Or(err, net.ErrClosed)) }) }
	l.conn, err = nats.Connect(a.Addr, nats.SetCustomDialer(l), nats.NoReconnect(),
		nats.ClosedHandler(func(c *nats.Conn) { lost(c.LastError()) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { lost(err) }))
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
	return cmp.Or(l.(*listener).conn.Publish(url.PathEscape(name), m.Data), l.Ping(ctx))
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

func (l *listener) report(call func()) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.receiver != nil {
		call()
	}
}

func (l *listener) Listen(ctx context.Context, name, _ string) (err error) {
	l.subs[name], err = l.conn.Subscribe(url.PathEscape(name), func(m *nats.Msg) {
		l.report(func() { l.receiver.Receive(pubsub.Batch{Name: name, Messages: []pubsub.Message{{Data: m.Data}}}) })
	})
	return cmp.Or(err, l.Ping(ctx)) // After the round trip, the server has the subscription.
}

func (l *listener) Unlisten(_ context.Context, name string) error {
	defer delete(l.subs, name)
	return l.subs[name].Unsubscribe()
}

func (l *listener) Ping(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { l.socket.Close() })()
	return l.conn.Flush()
}

func (l *listener) Close() error {
	l.mu.Lock() // waits for the calls under way
	l.receiver = nil
	l.mu.Unlock()
	l.socket.Close()
	l.conn.Close()
	return nil
}
