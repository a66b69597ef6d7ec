// Package cdc reads the changes of Postgres tables from the write-ahead log.
//
// A [Source] keeps a publication and a logical replication slot, writes each
// change to the gateway's log exactly once, and takes snapshots that meet that
// log without a change missed or repeated. It needs Postgres 15 or later.
//
// A gateway makes a Source for each [Config] that it is given, and is the only
// caller of its methods.
package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/semaphore"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Config names a database and the tables to follow in it.
type Config struct {
	// URL is a libpq connection string, in either form. It must reach the server itself, not a pooler.
	URL string
	// Tables holds names such as todos and sales.orders, and prefixes such as sales.*.
	// A publication that the gateway made follows it; any other is used as it is.
	Tables []string
	// Publication and Slot are both "ratatosk" by default.
	Publication, Slot string
	// TemporarySlot has Postgres keep no WAL while the gateway is away. Every reconnection is then a gap.
	TemporarySlot bool
	// MaxLag is how many bytes of WAL the slot may fall behind before it is given up, with a gap. Zero is no limit.
	MaxLag int64
}

const (
	defaultName = "ratatosk"

	maxSnapshots = 4
	maxLookups   = 2 // Describe and Coerce, which clients can cause at will
	// The spare connections serve the stream, so that neither kind of client can starve it.
	maxConnections = maxSnapshots + maxLookups + 2

	// queryTimeout bounds a statement that reads no table and waits for no lock.
	queryTimeout = 15 * time.Second
)

var slotName = regexp.MustCompile(`^[a-z0-9_]{1,63}$`)

// A Source is one database. Its methods may be called concurrently, but only one Stream at a time.
type Source struct {
	cfg      Config
	origin   string // of its events
	prefix   string // of its channels
	wanted   selection
	maxEvent int
	log      *slog.Logger
	// tick is how often an idle position is stored and the catalog is looked at;
	// silence is how long the server may leave a question unanswered.
	tick, silence time.Duration

	pool               *pgxpool.Pool
	snapshots, lookups *semaphore.Weighted
	descriptions       *coalesce.Calls[table.Info]
	flushes            *coalesce.Calls[struct{}]

	session           atomic.Pointer[session] // nil unless Stream is live
	walEnd, confirmed atomic.Uint64
	// wasLive turns a fault in one of the Tables from a refusal into a warning: a
	// table that is dropped must not stop the others at the next reconnection.
	wasLive atomic.Bool
	// undecodable is set when the slot holds changes from a time when the publication did not exist.
	undecodable atomic.Bool
	warned      sync.Map
}

// New checks the configuration, and does not connect. No event's data will be longer than maxEvent.
func New(namespace string, cfg Config, maxEvent int, log *slog.Logger) (*Source, error) {
	cfg.Publication, cfg.Slot = cmp.Or(cfg.Publication, defaultName), cmp.Or(cfg.Slot, defaultName)
	switch {
	case !slotName.MatchString(cfg.Slot):
		return nil, fmt.Errorf("slot %.80q must be at most 63 lower-case letters, digits and underscores", cfg.Slot)
	case len(cfg.Publication) > 63 || strings.ContainsRune(cfg.Publication, 0):
		return nil, fmt.Errorf("publication %.80q must be at most 63 bytes, none of them NUL", cfg.Publication)
	case cfg.MaxLag < 0:
		return nil, errors.New("max_lag must not be negative; 0 means no limit")
	case maxEvent <= 0:
		return nil, errors.New("the message size limit must be positive")
	}
	all, err := pubsub.ParseChannel(channelname.CDC + "." + cmp.Or(namespace, channelname.DefaultNamespace) + ":*")
	if err != nil {
		return nil, err
	}
	wanted, err := parseSelection(cfg.Tables)
	if err != nil {
		return nil, err
	}
	pool, err := newPool(cfg.URL)
	if err != nil {
		return nil, err
	}
	s := &Source{
		cfg: cfg, origin: event.OriginOf(all), prefix: strings.TrimSuffix(all.String(), "*"),
		wanted: wanted, maxEvent: maxEvent, log: cmp.Or(log, slog.Default()),
		tick: time.Second, silence: 20 * time.Second,
		pool: pool, snapshots: semaphore.NewWeighted(maxSnapshots), lookups: semaphore.NewWeighted(maxLookups),
	}
	s.descriptions, s.flushes = coalesce.NewCalls(queryTimeout, s.describe), coalesce.NewCalls(queryTimeout, s.flushWAL)
	return s, nil
}

// Lag returns the bytes of WAL between the server's end and what was confirmed
// to it, as last seen by Stream.
func (s *Source) Lag() int64 {
	return max(0, int64(s.walEnd.Load()-s.confirmed.Load()))
}

// Close releases the connections. Stream and Snapshot must have returned, or be about to.
func (s *Source) Close() {
	s.descriptions.Close()
	s.flushes.Close()
	s.pool.Close()
}

// warnOnce logs what would otherwise be repeated at every look at the catalog.
func (s *Source) warnOnce(ctx context.Context, err error) {
	if _, repeated := s.warned.LoadOrStore(err.Error(), nil); !repeated && ctx.Err() == nil {
		s.log.Warn("a table is not followed", "error", err)
	}
}
