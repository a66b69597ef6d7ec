// Package postgres connects a gateway to Postgres's LISTEN and NOTIFY. A name is
// a notification channel, with its letter case kept: NOTIFY "fooBar" reaches
// fooBar, and NOTIFY fooBar, which Postgres folds, reaches foobar.
package postgres

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/puddle/v2"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Config says how to reach one database.
type Config struct {
	// URL is a connection string as libpq takes it, such as postgres://user:password@host/database.
	URL string
	// PublisherConnections is the most connections that publishing opens. Zero means 4.
	PublisherConnections int
}

const (
	defaultPublishers = 4
	payloadLimit      = 8000 // A payload must be shorter.
)

type adapter struct {
	config     *pgconn.Config
	publishers *puddle.Pool[*conn]
}

// New checks the configuration and does not connect. The adapter is also a [pubsub.Checker].
func New(c Config) (pubsub.Adapter, error) {
	config, err := parseURL(c.URL)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	size := cmp.Or(c.PublisherConnections, defaultPublishers)
	if size < 1 || size > 1000 {
		return nil, fmt.Errorf("postgres: publisher_connections is %d, and must be from 1 to 1000", size)
	}
	publishers, err := puddle.NewPool(&puddle.Config[*conn]{
		Constructor: func(ctx context.Context) (*conn, error) { return dial(ctx, config, discard{}) },
		Destructor:  (*conn).close,
		MaxSize:     int32(size),
	})
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	return &adapter{config: config, publishers: publishers}, nil
}

func parseURL(url string) (*pgconn.Config, error) {
	// No error quotes the URL: in a malformed one, any part may be the password.
	malformed := errors.New("the URL must be postgres://user:password@host:port/database, with any @ / ? # % in the password percent-encoded, " +
		"valid parameters, and certificate files that can be read")
	config, err := pgconn.ParseConfig(url)
	if err != nil || url == "" {
		return nil, malformed
	}
	if _, rest, ok := strings.Cut(url, "://"); ok {
		rest, _, _ = strings.Cut(rest, "?")
		if _, path, _ := strings.Cut(rest, "/"); strings.Contains(path, "@") || strings.Contains(config.Host, "@") {
			return nil, malformed
		}
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "ratatosk")
	return config, nil
}

func (a *adapter) Publish(ctx context.Context, name string, m pubsub.Message) error {
	if err := checkName(name); err != nil {
		return err
	}
	if err := checkPayload(m.Data); err != nil {
		return err
	}
	held, err := a.acquire(ctx)
	if err != nil {
		return fmt.Errorf("postgres: %w", err)
	}
	defer held.Release()
	err = held.Value().notify(ctx, name, m.Data)
	if e := dataError(err); e != nil {
		return pubsub.Errorf(pubsub.InvalidMessage, "the database cannot carry this name or payload in its encoding: %s", e.Message)
	}
	if err != nil {
		held.Value().end(err) // The server may have become a standby, so the next publish connects afresh.
		return fmt.Errorf("postgres: notify: %w", err)
	}
	return nil
}

// acquire returns a publisher's connection, and discards those that ended while they were idle.
func (a *adapter) acquire(ctx context.Context) (*puddle.Resource[*conn], error) {
	for {
		held, err := a.publishers.Acquire(ctx)
		if err != nil || held.Value().life.Err() == nil {
			return held, err
		}
		held.Destroy()
	}
}

func (a *adapter) Close() error {
	a.publishers.Close()
	return nil
}

// checkName refuses invalid names, such as one so long that Postgres would silently shorten it.
func checkName(name string) error {
	_, err := pubsub.ParseChannel("postgres:" + name)
	return err
}

func checkPayload(data []byte) error {
	if len(data) >= payloadLimit {
		return pubsub.Errorf(pubsub.TooLarge, "a NOTIFY payload must be under %d bytes, and this one has %d; send a key to the data instead", payloadLimit, len(data))
	}
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return pubsub.Errorf(pubsub.InvalidMessage, "a NOTIFY payload must be UTF-8 text with no NUL byte; encode it first, as base64 for instance")
	}
	return nil
}

// dataError returns err if it is in SQLSTATE class 22 (data exception), which blames a value. Otherwise it returns nil.
func dataError(err error) *pgconn.PgError {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && strings.HasPrefix(e.Code, "22") && e.SeverityUnlocalized == "ERROR" {
		return e
	}
	return nil
}
