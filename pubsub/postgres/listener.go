package postgres

import (
	"context"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/puddle/v2"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

type listener struct{ conn *conn }

func (a *adapter) Connect(ctx context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	c, err := dial(ctx, a.config, resetOnLoss{r, a.publishers})
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	// A pooler in transaction mode accepts LISTEN and then delivers nothing. A process id
	// that differs from the one at login reveals a pooler, which must then pass the echo test.
	pid, err := c.query(ctx, "SELECT pg_catalog.pg_backend_pid()")
	if err == nil && pid != strconv.FormatUint(uint64(c.pid), 10) {
		err = a.echo(ctx)
	}
	if err != nil {
		c.close()
		return nil, fmt.Errorf("postgres: %w", err)
	}
	return listener{c}, nil
}

// resetOnLoss closes the publishers' connections when a listener loses its own. After a
// silent network fault, each of those connections would otherwise fail one publish.
type resetOnLoss struct {
	pubsub.Receiver
	publishers *puddle.Pool[*conn]
}

func (r resetOnLoss) Lost(name string, err error) {
	r.publishers.Reset()
	r.Receiver.Lost(name, err)
}

func (l listener) Listen(ctx context.Context, name, _ string) error {
	return l.command(ctx, "LISTEN", name)
}

func (l listener) Unlisten(ctx context.Context, name string) error {
	return l.command(ctx, "UNLISTEN", name)
}

func (l listener) command(ctx context.Context, verb, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	_, err := l.conn.query(ctx, verb+" "+pgx.Identifier{name}.Sanitize())
	if e := dataError(err); e != nil {
		return pubsub.Errorf(pubsub.InvalidChannel, "the database cannot spell %q in its encoding: %s", name, e.Message)
	}
	if err != nil {
		return fmt.Errorf("postgres: %s: %w", verb, err)
	}
	return nil
}

func (l listener) Ping(ctx context.Context) error {
	if _, err := l.conn.query(ctx, ""); err != nil {
		return fmt.Errorf("postgres: ping: %w", err)
	}
	return nil
}

func (l listener) Close() error {
	l.conn.close()
	return nil
}
