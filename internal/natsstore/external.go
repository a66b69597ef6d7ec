package natsstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// The oldest server with atomic batches, direct batch reads and per-message TTLs.
const (
	oldestMajor = 2
	oldestMinor = 12
)

func dial(ctx context.Context, opts Options) (conn *nats.Conn, err error) {
	for attempt := range backoff.Brief.Attempts(ctx) {
		conn, err = nats.Connect(opts.URLs, dialOptions(opts)...)
		if err == nil {
			break
		}
		if final := misconfigured(err); final != nil {
			return nil, final
		}
		if attempt.Failures%20 == 0 {
			opts.Logger.Warn("waiting for NATS", "error", err)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w; check --nats, and that the servers run", err)
	}
	if err := checkVersion(conn.ConnectedServerVersion()); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// misconfigured explains an error that waiting will not mend. It returns nil for any other.
func misconfigured(err error) error {
	if _, ok := errors.AsType[*url.Error](err); ok { // It quotes the URL, password and all.
		return errors.New("--nats must be URLs such as nats://user:password@host:4222, with commas between them")
	}
	if errors.Is(err, nats.ErrAuthorization) {
		return errors.New("NATS refused the credentials; put user and password in --nats, or set cluster.credentials")
	}
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, file := errors.AsType[*fs.PathError](err)
	if certificate || file || errors.Is(err, nats.ErrSecureConnWanted) {
		return fmt.Errorf("connect to NATS: %w; check the files under cluster: in the configuration", err)
	}
	return nil
}

func dialOptions(opts Options) []nats.Option {
	options := []nats.Option{
		nats.Name(opts.Prefix),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(250 * time.Millisecond),
		nats.Timeout(time.Second),
		nats.PingInterval(time.Second),
		nats.FlusherTimeout(2 * time.Second),
		// A write that was refused must not reach the log later.
		nats.ReconnectBufSize(-1),
		// Servers announce addresses that may bypass the operator's proxies and firewalls.
		nats.IgnoreDiscoveredServers(),
		nats.DisconnectErrHandler(func(nc *nats.Conn, err error) {
			if !nc.IsClosed() {
				opts.Logger.Warn("lost the connection to NATS", "error", err)
			}
		}),
		nats.ReconnectHandler(func(nc *nats.Conn) { opts.Logger.Info("connected to NATS again", "server", nc.ConnectedAddr()) }),
		logErrors(opts.Logger),
	}
	if opts.Credentials != "" {
		options = append(options, nats.UserCredentials(opts.Credentials))
	}
	if opts.CA != "" {
		options = append(options, nats.RootCAs(opts.CA))
	}
	if opts.Cert != "" {
		options = append(options, nats.ClientCert(opts.Cert, opts.Key))
	}
	return options
}

func logErrors(logger *slog.Logger) nats.Option {
	return nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { logger.Warn("NATS", "error", err) })
}

func checkVersion(version string) error {
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	tooOld := major < oldestMajor || (major == oldestMajor && minor < oldestMinor)
	if err != nil || tooOld {
		return fmt.Errorf("the NATS server is version %.20s, which is too old; upgrade it to %d.%d or later", version, oldestMajor, oldestMinor)
	}
	return nil
}
