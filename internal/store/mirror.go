package store

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

// A Mirror keeps a copy of a [Bucket] in memory, and tells its [Table]s of each change.
type Mirror struct {
	*Bucket
	logger *slog.Logger

	loaded   atomic.Bool
	revision atomic.Uint64 // every change up to this one has been applied
	advanced coalesce.Signal

	mu      sync.Mutex // held while tables are told
	records map[string]Record
	tables  map[string]func(key string, r Record) // by the kind of key
}

// NewMirror returns a mirror that is empty until it runs.
func NewMirror(b *Bucket, logger *slog.Logger) *Mirror {
	return &Mirror{Bucket: b, logger: logger, records: map[string]Record{}, tables: map[string]func(string, Record){}}
}

// Run follows the bucket until ctx ends.
func (m *Mirror) Run(ctx context.Context) {
	for range backoff.Brief.Attempts(ctx) {
		err := m.follow(ctx)
		m.logger.Debug("stopped following a bucket", "bucket", m.name, "error", err)
	}
}

// follow loads the whole bucket, puts it in the place of the copy, and then applies
// each change. Loading afresh is what notices a deletion whose tombstone has expired.
func (m *Mirror) follow(ctx context.Context) error {
	bounds, err := m.stream.Bounds(ctx)
	if err != nil {
		return err
	}
	loading := map[string]Record{} // nil once it has replaced the copy
	apply := func(step Step) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, record := range step.Records {
			if loading != nil {
				loading[record.Subject] = record
			} else {
				m.set(record.Subject, record)
			}
		}
		if loading != nil && step.Through >= bounds.Last {
			m.replace(loading)
			loading = nil
		}
		if loading == nil {
			m.revision.Store(step.Through)
			m.loaded.Store(true)
			m.advanced.Broadcast()
		}
		return nil
	}
	_ = apply(Step{Through: bounds.First - 1}) // An empty bucket is loaded with this alone.
	return m.stream.Tail(ctx, []string{">"}, bounds.First-1, apply)
}

func (m *Mirror) replace(records map[string]Record) {
	for key := range m.records {
		if _, kept := records[key]; !kept {
			m.set(key, Record{})
		}
	}
	for key, record := range records {
		if m.records[key].Seq != record.Seq {
			m.set(key, record)
		}
	}
}

// set applies one change. A record with no data is a deletion.
func (m *Mirror) set(key string, record Record) {
	if len(record.Data) == 0 {
		delete(m.records, key)
	} else {
		m.records[key] = record
	}
	kind, _, _ := strings.Cut(key, ".")
	if tell := m.tables[kind]; tell != nil {
		tell(key, record)
	}
}

// Sync waits until the copy shows everything that any node wrote before the call.
func (m *Mirror) Sync(ctx context.Context) error {
	if !m.store.Shared() && m.loaded.Load() {
		return nil // Every write is this process's own, and a table's writes wait for the copy.
	}
	bounds, err := m.stream.Bounds(ctx)
	if err != nil {
		return Unavailable(err)
	}
	return m.await(ctx, bounds.Last)
}

func (m *Mirror) await(ctx context.Context, revision uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 3*m.store.Timeout())
	defer cancel()
	return Unavailable(m.advanced.Until(ctx, func() bool { return m.loaded.Load() && m.revision.Load() >= revision }))
}
