package natsstore

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

// A Mirror keeps a copy of a [Bucket] in memory, and tells [Table]s of changes.
type Mirror struct {
	*Bucket

	seq      atomic.Uint64 // all up to here has been applied
	loaded   atomic.Bool
	advanced coalesce.Signal

	mu     sync.Mutex // held while tables are told
	values map[string]Msg
	tables map[string]func(key string, m Msg)
}

// NewMirror returns a mirror that is empty until it runs.
func NewMirror(b *Bucket) *Mirror {
	return &Mirror{Bucket: b, values: map[string]Msg{}, tables: map[string]func(string, Msg){}}
}

// Run follows the bucket until ctx ends.
func (m *Mirror) Run(ctx context.Context) {
	for {
		err := m.follow(ctx)
		if !backoff.Sleep(ctx, backoff.Brief.Delay(0)) {
			return
		}
		m.conn.opts.Log.Debug("reloading a bucket", "stream", m.Name, "error", err)
	}
}

// follow loads the whole bucket, puts it in the copy's place, and applies changes from then on.
func (m *Mirror) follow(ctx context.Context) error {
	bounds, err := m.Bounds(ctx)
	if err != nil {
		return err
	}
	fresh := map[string]Msg{}
	apply := func(step Step) error {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, msg := range step.Msgs {
			if key := strings.TrimPrefix(msg.Subject, m.subject); fresh != nil {
				fresh[key] = msg
			} else {
				m.set(key, msg)
			}
		}
		if fresh != nil {
			if step.Through < bounds.Last {
				return nil
			}
			m.replace(fresh)
			fresh = nil
		}
		m.seq.Store(step.Through)
		m.loaded.Store(true)
		m.advanced.Broadcast()
		return nil
	}
	if err := apply(Step{Through: bounds.First - 1}); err != nil { // That is all, if the bucket is empty.
		return err
	}
	return m.Tail(ctx, []string{m.subject + ">"}, bounds.First-1, apply)
}

func (m *Mirror) replace(fresh map[string]Msg) {
	for key := range m.values {
		if _, ok := fresh[key]; !ok {
			m.set(key, Msg{})
		}
	}
	for key, msg := range fresh {
		if m.values[key].Seq != msg.Seq {
			m.set(key, msg)
		}
	}
}

func (m *Mirror) set(key string, msg Msg) {
	if len(msg.Data) == 0 {
		delete(m.values, key)
	} else {
		m.values[key] = Msg{Seq: msg.Seq, Data: msg.Data}
	}
	kind, _, _ := strings.Cut(key, ".")
	if tell := m.tables[kind]; tell != nil {
		tell(key, msg)
	}
}

// Sync waits until the mirror has all that was written before the call.
func (m *Mirror) Sync(ctx context.Context) error {
	if m.conn.Embedded() && m.loaded.Load() { // Every write is this process's, and waits to be mirrored.
		return nil
	}
	bounds, err := m.Bounds(ctx)
	if err != nil {
		return Unavailable(err)
	}
	return m.await(ctx, bounds.Last)
}

func (m *Mirror) await(ctx context.Context, seq uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 3*m.conn.Patience())
	defer cancel()
	for {
		advanced := m.advanced.Wait()
		if m.loaded.Load() && m.seq.Load() >= seq {
			return nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return Unavailable(ctx.Err())
		}
	}
}
