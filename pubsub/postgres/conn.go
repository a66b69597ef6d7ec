package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const dialTimeout = 10 * time.Second

var errClosed = fmt.Errorf("session: %w", net.ErrClosed)

// A conn is a session that a goroutine reads all the time, so that notifications and
// the end of the connection are seen at once. A pgconn.PgConn cannot run a query while
// it waits for notifications, so it is used only to log in. One statement runs at a time.
type conn struct {
	socket  net.Conn
	pid     uint32 // the backend's process id as given at login; a pooler invents one
	results chan result

	life   context.Context
	cancel context.CancelCauseFunc
	done   chan struct{} // closed when read has returned
}

type result struct {
	value string // the first column of the last row
	err   error
}

// dial opens a session that reports its notifications, and the loss of its connection, to r.
func dial(ctx context.Context, config *pgconn.Config, r pubsub.Receiver) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	pg, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	if pg.ParameterStatus("server_encoding") == "SQL_ASCII" {
		// Such a database can hold any bytes, and ends a UTF8 session when it has to send invalid ones.
		err = pg.Exec(ctx, "SET client_encoding = 'SQL_ASCII'").Close()
	}
	err = errors.Join(err, pg.SyncConn(ctx))
	if err != nil {
		pg.Close(ctx)
		return nil, err
	}
	raw, err := pg.Hijack()
	if err != nil {
		pg.Close(ctx)
		return nil, err
	}
	c := &conn{socket: raw.Conn, pid: raw.PID, results: make(chan result, 1), done: make(chan struct{})}
	c.life, c.cancel = context.WithCancelCause(context.Background())
	go func() {
		defer close(c.done)
		c.end(c.read(raw.Frontend, r))
		if err := context.Cause(c.life); !errors.Is(err, errClosed) {
			r.Lost("", fmt.Errorf("postgres: %w", err))
		}
	}()
	return c, nil
}

func (c *conn) read(from *pgproto3.Frontend, r pubsub.Receiver) error {
	var current result
	for c.life.Err() == nil {
		msg, err := from.Receive()
		if err != nil {
			if current.err != nil { // The server sent an error before it closed the connection.
				return current.err
			}
			return fmt.Errorf("connection ended: %w", err)
		}
		switch msg := msg.(type) {
		case *pgproto3.NotificationResponse:
			r.Receive(pubsub.Batch{Name: msg.Channel, Messages: []pubsub.Message{{Data: []byte(msg.Payload)}}})
		case *pgproto3.DataRow:
			if len(msg.Values) > 0 {
				current.value = string(msg.Values[0])
			}
		case *pgproto3.ErrorResponse:
			current.err = pgconn.ErrorResponseToPgError(msg)
		case *pgproto3.ReadyForQuery:
			select {
			case c.results <- current:
				current = result{}
			default:
				return errors.New("the server answered a statement that was not sent")
			}
		}
	}
	return nil
}

// query runs one statement and returns once it is committed. If ctx ends first, the session is ended.
func (c *conn) query(ctx context.Context, sql string, args ...[]byte) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	stop := context.AfterFunc(ctx, func() { c.end(fmt.Errorf("no answer: %w", ctx.Err())) })
	defer stop()
	if err := c.send(&pgproto3.Parse{Query: sql}, &pgproto3.Bind{Parameters: args}, &pgproto3.Execute{}, &pgproto3.Sync{}); err != nil {
		c.end(err)
	}
	select {
	case r := <-c.results:
		return r.value, r.err
	case <-c.life.Done():
		return "", context.Cause(c.life)
	}
}

func (c *conn) notify(ctx context.Context, name string, payload []byte) error {
	_, err := c.query(ctx, "SELECT pg_catalog.pg_notify($1, $2)", []byte(name), payload)
	return err
}

func (c *conn) send(messages ...pgproto3.FrontendMessage) (err error) {
	var buf []byte
	for _, m := range messages {
		buf, err = m.Encode(buf)
		if err != nil {
			return err
		}
	}
	_, err = c.socket.Write(buf)
	return err
}

// end closes the socket at once. Only the first error is kept as the reason.
func (c *conn) end(err error) {
	c.cancel(err)
	socket := c.socket
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		socket = secure.NetConn() // Closing a TLS connection writes to it, which can block.
	}
	socket.Close()
}

func (c *conn) close() {
	c.cancel(errClosed)
	if c.socket.SetWriteDeadline(time.Now().Add(100*time.Millisecond)) == nil {
		_ = c.send(&pgproto3.Terminate{}) // Without it, the server logs an unexpected disconnection.
	}
	c.end(errClosed)
	<-c.done
}

// discard is the Receiver of a session that does not listen.
type discard struct{}

func (discard) Receive(pubsub.Batch) {}
func (discard) Lost(string, error)   {}
