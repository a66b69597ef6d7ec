// Package rabbitmq connects a gateway to RabbitMQ. A name is `exchange/routing key`,
// and on a topic exchange the key may hold the wildcards * and #.
//
// Each subscription has an exclusive queue, ratatosk.<random>, which the broker
// removes with the connection. The adapter declares no exchange.
package rabbitmq

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/puddle/v2"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Config says how to reach one virtual host.
type Config struct {
	// URL is amqp://user:password@host:port/vhost, or amqps:// for TLS. With TLS,
	// the parameters cacertfile, certfile and keyfile name PEM files.
	URL string
	// PublisherConnections is the most connections that publishing opens. Zero means 8.
	PublisherConnections int
	// Heartbeat is the timeout proposed to the broker, in whole seconds. Zero means 10 s.
	// The URL's heartbeat parameter takes precedence.
	Heartbeat time.Duration
}

const defaultPublishers = 8

type adapter struct {
	config Config
	uri    amqp.URI

	publishers *puddle.Pool[*conn]
	alarm      atomic.Pointer[string] // why the broker blocks publishers, while it does
	publishing supervise.Tasks        // one goroutine for each message that awaits its confirmation
}

// New checks the configuration and does not connect. The adapter is also a [pubsub.Checker].
func New(c Config) (pubsub.Adapter, error) {
	// The parser's error is not shown, because it quotes the URL with its password.
	uri, err := amqp.ParseURI(c.URL)
	if err != nil || hasSplitPassword(c.URL) {
		return nil, errors.New("rabbitmq: the URL must be amqp[s]://user:password@host:port/vhost, with any @ / ? # % or space in a part percent-encoded")
	}
	if uri.Scheme != "amqps" && uri.CACertFile+uri.CertFile+uri.KeyFile != "" {
		return nil, errors.New("rabbitmq: the URL names certificate files, so it must start with amqps://")
	}
	size := cmp.Or(c.PublisherConnections, defaultPublishers)
	if size < 1 || size > 1000 {
		return nil, fmt.Errorf("rabbitmq: publisher_connections is %d, and must be from 1 to 1000", size)
	}
	if c.Heartbeat != 0 && (c.Heartbeat < time.Second || c.Heartbeat > 65535*time.Second) {
		return nil, fmt.Errorf("rabbitmq: heartbeat is %v, and must be from 1 to 65535 seconds", c.Heartbeat)
	}
	a := &adapter{config: c, uri: uri}
	a.publishers, err = puddle.NewPool(&puddle.Config[*conn]{
		Constructor: func(ctx context.Context) (*conn, error) { return a.dial(ctx, "publisher") },
		Destructor:  (*conn).close,
		MaxSize:     int32(size),
	})
	if err != nil {
		return nil, fmt.Errorf("rabbitmq: %w", err)
	}
	return a, nil
}

// hasSplitPassword reports whether an unescaped / ? or # seems to have cut the URL's password
// in two. The first half would be taken for the host's port, and would show in later errors.
func hasSplitPassword(url string) bool {
	_, rest, _ := strings.Cut(url, "://")
	hostEnd := strings.IndexAny(rest, "/?#")
	return hostEnd >= 0 && strings.ContainsAny(rest[hostEnd:], "@#")
}

func (a *adapter) Close() error {
	a.publishing.Stop()
	a.publishers.Close()
	return nil
}
