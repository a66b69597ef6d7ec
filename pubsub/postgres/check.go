package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/internal/probe"
)

const echoTimeout = 3 * time.Second

var errNoEcho = errors.New("notifications do not come back, as happens through a pooler in transaction mode")

func (a *adapter) Check(ctx context.Context) []pubsub.Finding {
	if err := a.echo(ctx); err != nil {
		return []pubsub.Finding{{Level: pubsub.Failure, Message: err.Error(), Fix: a.fix(err)}}
	}
	findings := []pubsub.Finding{{Level: pubsub.OK, Message: "LISTEN and NOTIFY work: a notification came back"}}
	if used, err := a.queueUsage(ctx); err == nil && used >= 0.5 {
		findings = append(findings, pubsub.Finding{
			Level:   pubsub.Warning,
			Message: fmt.Sprintf("the notification queue is %.0f%% full, and NOTIFY fails once it is full", 100*used),
			Fix:     "end the listening session that sits in a long transaction; the server's log names it",
		})
	}
	return findings
}

func (a *adapter) fix(err error) string {
	if errors.Is(err, errNoEcho) {
		return "connect to Postgres directly, or set pool_mode = session for the gateway's user or database"
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch e.Code {
		case "28P01", "28000": // invalid_password, invalid_authorization_specification
			return "put the right user and password in the URL, and allow them in pg_hba.conf"
		case "3D000": // invalid_catalog_name
			return "name an existing database in the URL, or: CREATE DATABASE " + pgx.Identifier{a.config.Database}.Sanitize()
		case "25006": // read_only_sql_transaction
			return "name the primary in the URL: a standby has no LISTEN or NOTIFY"
		case "53300": // too_many_connections
			return "raise max_connections, or the role's CONNECTION LIMIT"
		case "42501": // insufficient_privilege
			return "grant the user what the message names: CONNECT on the database, or EXECUTE on pg_notify"
		}
	}
	return "check the host, the port and sslmode, and that the server is running"
}

func (a *adapter) queueUsage(ctx context.Context) (float64, error) {
	c, err := dial(ctx, a.config, discard{})
	if err != nil {
		return 0, err
	}
	defer c.close()
	used, err := c.query(ctx, "SELECT pg_catalog.pg_notification_queue_usage()")
	if err != nil {
		return 0, err
	}
	return strconv.ParseFloat(used, 64)
}

// echo sends a notification from one session to another, on a random channel. It needs two
// sessions, because a session gets its own notification even through a pooler in transaction mode.
func (a *adapter) echo(ctx context.Context) error {
	received := probe.New()
	in, err := dial(ctx, a.config, received)
	if err != nil {
		return err
	}
	defer in.close()
	out, err := dial(ctx, a.config, discard{})
	if err != nil {
		return err
	}
	defer out.close()

	l := listener{in}
	name := "ratatosk_probe_" + rand.Text()
	if err := l.Listen(ctx, name, ""); err != nil {
		return err
	}
	defer l.Unlisten(ctx, name) //nolint:errcheck // This only tidies up a session that a pooler keeps open.
	if err := out.notify(ctx, name, nil); err != nil {
		return err
	}
	echo, cancel := context.WithTimeoutCause(ctx, echoTimeout, errNoEcho)
	defer cancel()
	return received.Wait(echo)
}
