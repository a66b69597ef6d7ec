package natsstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Format is the version of all that the gateway stores. It is written in the
// data directory and on each stream, and a release refuses one that it does not know.
const Format = "1"

// diskReserve is left free. JetStream stops for good at its first failed write,
// so the gateway refuses first, and goes on by itself once there is room.
const diskReserve = 4 << 20

// embedded is a NATS server within this process, with no port open.
type embedded struct {
	dir    string
	lock   *flock.Flock
	server *server.Server
	log    *slog.Logger
	full   atomic.Bool
}

func startEmbedded(dir string, log *slog.Logger) (*embedded, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w; choose another with --data", err)
	}
	e := &embedded{dir: dir, lock: flock.New(filepath.Join(dir, "LOCK")), log: log}
	locked, err := e.lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("data directory: %w; choose another with --data", err)
	}
	if !locked {
		return nil, fmt.Errorf("data directory %s is in use by another gateway; stop that one, or choose another with --data", dir)
	}
	if err := e.start(); err != nil {
		e.stop()
		return nil, err
	}
	return e, nil
}

func (e *embedded) start() error {
	if err := checkFormat(e.dir); err != nil {
		return err
	}
	s, err := server.NewServer(&server.Options{
		DontListen: true,
		NoSigs:     true,
		JetStream:  true,
		StoreDir:   e.dir,
		SyncAlways: true,
		// Retention and checkRoom bound the disk; the server's own guess would refuse small ones.
		JetStreamMaxStore:  1 << 60,
		JetStreamMaxMemory: 1 << 60,
		MaxPayload:         128 << 20,
		MaxPending:         512 << 20,
		// The one client is this process. If it stalls, so has the server.
		WriteDeadline: time.Hour,
		PingInterval:  24 * time.Hour,
	})
	if err != nil {
		return fmt.Errorf("embedded log: %w", err)
	}
	logger := &serverLog{log: e.log}
	s.SetLogger(logger, false, false)
	e.server = s
	s.Start()
	if fatal := logger.fatal.Load(); fatal != nil {
		return fmt.Errorf("open the log in %s: %s", e.dir, *fatal)
	}
	if !s.ReadyForConnections(time.Minute) {
		return fmt.Errorf("open the log in %s: the embedded server did not start", e.dir)
	}
	return nil
}

func checkFormat(dir string) error {
	path := filepath.Join(dir, "FORMAT")
	text, err := os.ReadFile(path)
	found := strings.TrimSpace(string(text))
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && found == "":
		err = os.WriteFile(path, []byte(Format+"\n"), 0o600)
	case err == nil && found != Format:
		return fmt.Errorf("data directory %s has format %.20q, and this release reads %s; run the release that wrote it", dir, found, Format)
	}
	if err != nil {
		return fmt.Errorf("data directory: %w", err)
	}
	return nil
}

func (e *embedded) connect() (*nats.Conn, error) {
	return nats.Connect("", nats.InProcessServer(e.server), nats.Timeout(time.Minute),
		nats.PingInterval(24*time.Hour), nats.FlusherTimeout(time.Hour), logErrors(e.log))
}

func (e *embedded) stop() {
	if e.server != nil {
		e.server.Shutdown()
		e.server.WaitForShutdown()
	}
	_ = e.lock.Close() // The lock goes with the process at the latest.
}

func (e *embedded) checkRoom(size int) error {
	free, known := freeSpace(e.dir)
	full := known && free < diskReserve+2*uint64(size)
	if e.full.Swap(full) != full && full {
		e.log.Error("the disk is full: publishes are refused until there is room; free some, or lower --retention-size", "dir", e.dir, "free", free)
	}
	if full {
		return pubsub.Errorf(pubsub.Unavailable, "the gateway's disk is full (%d bytes free); free some space, or lower --retention-size", free)
	}
	return nil
}

// serverLog passes on what the embedded server has to complain of.
type serverLog struct {
	log   *slog.Logger
	fatal atomic.Pointer[string]
}

func (*serverLog) Noticef(string, ...any) {}
func (*serverLog) Debugf(string, ...any)  {}
func (*serverLog) Tracef(string, ...any)  {}

func (l *serverLog) Warnf(format string, v ...any) {
	text, level := fmt.Sprintf(format, v...), slog.LevelDebug // Most only say that it recovered from a crash.
	if strings.Contains(strings.ToLower(text), "error") {
		level = slog.LevelWarn
	}
	l.log.Log(context.Background(), level, "embedded NATS", "warning", text)
}

func (l *serverLog) Errorf(format string, v ...any) {
	l.log.Error("embedded NATS", "error", fmt.Sprintf(format, v...))
}

func (l *serverLog) Fatalf(format string, v ...any) {
	l.fatal.Store(new(fmt.Sprintf(format, v...)))
	l.Errorf(format, v...)
}
