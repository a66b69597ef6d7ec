package rabbitmq

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	dialTimeout  = 10 * time.Second
	closeTimeout = time.Second
)

// A conn is a connection and its socket. The library takes no context, so closing
// the socket is the one way to end a call. It has one user at a time.
type conn struct {
	*amqp.Connection
	socket   net.Conn
	blocked  atomic.Bool
	watching sync.WaitGroup

	// The broker refuses a command by closing the channel, which is then replaced.
	work       *amqp.Channel
	workClosed chan *amqp.Error
}

func (a *adapter) dial(ctx context.Context, role string) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	addr := net.JoinHostPort(a.uri.Host, strconv.Itoa(a.uri.Port))
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{socket: socket}
	properties := amqp.NewConnectionProperties()
	properties.SetClientConnectionName("ratatosk " + role)
	err = c.do(ctx, func() (err error) {
		c.Connection, err = amqp.DialConfig(a.config.URL, amqp.Config{
			Dial:       func(string, string) (net.Conn, error) { return socket, nil },
			Heartbeat:  a.config.Heartbeat,
			Properties: properties,
		})
		return err
	})
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("connect to %s: %w", addr, err)
	}
	notices := c.NotifyBlocked(make(chan amqp.Blocking, 1))
	c.watching.Go(func() {
		for n := range notices {
			if n.Active {
				a.alarm.Store(&n.Reason)
			} else {
				a.alarm.Store(nil)
			}
			c.blocked.Store(n.Active)
		}
		if c.blocked.Load() {
			a.alarm.Store(nil)
		}
	})
	return c, nil
}

// do runs f, and drops the connection if ctx ends first.
func (c *conn) do(ctx context.Context, f func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, c.drop)
	err := f()
	if !stop() {
		return fmt.Errorf("no answer: %w", ctx.Err())
	}
	return err
}

// channel returns the channel for commands that may be refused, in confirm mode.
func (c *conn) channel() (*amqp.Channel, error) {
	if c.work != nil && !c.work.IsClosed() {
		return c.work, nil
	}
	ch, err := c.Channel()
	if err != nil {
		return nil, err
	}
	c.work, c.workClosed = ch, ch.NotifyClose(make(chan *amqp.Error, 1))
	return ch, ch.Confirm(false)
}

func (c *conn) drop() { c.socket.Close() }

// close says goodbye if the broker listens.
func (c *conn) close() {
	defer time.AfterFunc(closeTimeout, c.drop).Stop()
	c.Close()
	c.drop()
	c.watching.Wait()
}
