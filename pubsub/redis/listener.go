package redis

import (
	"context"
	"errors"
	"fmt"
	"net"

	goredis "github.com/redis/go-redis/v9"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

type listener struct {
	conn    *conn
	sub     *goredis.PubSub
	replies chan error // carries the reply to the one command that is under way

	life    context.Context
	end     context.CancelCauseFunc // closes the socket, and keeps the first reason
	running supervise.Tasks
}

var errClosed = fmt.Errorf("listener: %w", net.ErrClosed)

func (a *adapter) Connect(ctx context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	l, err := a.connect(ctx, r)
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	return l, nil
}

func (a *adapter) connect(ctx context.Context, r pubsub.Receiver) (*listener, error) {
	s := a.server
	addr := s.addrs[0]
	if s.master != "" {
		master, err := s.dial(ctx)
		if err != nil {
			return nil, err
		}
		addr = master.addr
		master.close()
	}
	c, err := s.open(ctx, addr, s.login)
	if err != nil {
		return nil, err
	}
	sub := c.client.Subscribe(ctx)
	err = c.do(ctx, func(ctx context.Context) error {
		if err := sub.Ping(ctx); err != nil {
			return err
		}
		_, err := sub.Receive(ctx)
		return err
	})
	if err != nil && !isDenied(err) {
		sub.Close()
		c.close()
		return nil, fmt.Errorf("connect to %s: %w", addr, err)
	}

	life, cancel := context.WithCancelCause(context.Background())
	l := &listener{conn: c, sub: sub, replies: make(chan error, 1), life: life}
	l.end = func(err error) {
		cancel(err)
		c.socket.Close()
	}
	l.running.Go(func() {
		l.end(l.read(r))
		if err := context.Cause(life); !errors.Is(err, errClosed) {
			a.publishers.Reset() // Their connections are probably dead too, or lead to a former master.
			r.Lost("", fmt.Errorf("redis: %w", err))
		}
	})
	if s.master != "" {
		l.running.Go(func() { l.end(s.awaitFailover(life, addr)) })
	}
	return l, nil
}

func (l *listener) read(r pubsub.Receiver) error {
	for l.life.Err() == nil {
		got, err := l.sub.Receive(context.Background())
		if err != nil && !isReply(err) {
			return fmt.Errorf("connection to %s ended: %w", l.conn.addr, err)
		}
		if m, ok := got.(*goredis.Message); ok {
			name := m.Channel
			message := pubsub.Message{Data: []byte(m.Payload)}
			if m.Pattern != "" {
				name = m.Pattern
				message.Topic = m.Channel
			}
			r.Receive(pubsub.Batch{Name: name, Messages: []pubsub.Message{message}})
			continue
		}
		select {
		case l.replies <- err:
		default:
			return errors.New("the server answered a command that was not sent")
		}
	}
	return nil
}

// call sends one command and waits for its reply. If ctx ends first, call ends the
// connection: replies carry no id, so a late one would be taken for the next command's.
func (l *listener) call(ctx context.Context, send func(context.Context, ...string) error, args ...string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { l.end(fmt.Errorf("no answer from %s: %w", l.conn.addr, ctx.Err())) })
	defer stop()
	if err := send(l.life, args...); err != nil {
		l.end(err)
	}
	select {
	case err := <-l.replies:
		return err
	case <-l.life.Done():
		return context.Cause(l.life)
	}
}

func (l *listener) Listen(ctx context.Context, name, _ string) error {
	channel, err := pubsub.ParseChannel("redis:" + name)
	if err != nil {
		return err
	}
	subscribe := l.sub.Subscribe
	needs := "+subscribe and a &pattern that covers the channel"
	if channel.IsPattern() {
		subscribe = l.sub.PSubscribe
		needs = "+psubscribe and this very pattern after &"
	}
	err = l.call(ctx, subscribe, name)
	if isReply(err) {
		_ = l.Unlisten(ctx, name) // go-redis remembers a name even though the server refused it.
	}
	if isDenied(err) {
		return pubsub.Errorf(pubsub.Forbidden, "Redis does not let the gateway's user listen to %.80q; its ACL needs %s", name, needs)
	}
	if err != nil {
		return fmt.Errorf("redis: subscribe: %w", err)
	}
	return nil
}

func (l *listener) Unlisten(ctx context.Context, name string) error {
	channel, err := pubsub.ParseChannel("redis:" + name)
	if err != nil {
		return err
	}
	unsubscribe := l.sub.Unsubscribe
	if channel.IsPattern() {
		unsubscribe = l.sub.PUnsubscribe
	}
	if err := l.call(ctx, unsubscribe, name); err != nil {
		return fmt.Errorf("redis: unsubscribe: %w", err)
	}
	return nil
}

func (l *listener) Ping(ctx context.Context) error {
	if err := l.call(ctx, l.sub.Ping); err != nil && !isDenied(err) {
		return fmt.Errorf("redis: ping: %w", err)
	}
	return nil
}

func (l *listener) Close() error {
	l.end(errClosed)
	l.running.Wait()
	l.sub.Close()
	l.conn.close()
	return nil
}
