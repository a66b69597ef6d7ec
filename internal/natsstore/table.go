package natsstore

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
)

// A Table is the values of one kind in a [Mirror], decoded from JSON. The values
// that it hands out are shared and must not change. A write returns once this
// node's copy shows it.
type Table[T any] struct {
	mirror *Mirror
	kind   string

	mu   sync.RWMutex
	rows map[string]row[T]
}

type row[T any] struct {
	value    *T
	revision uint64
}

// NewTable adds a table to a mirror. If changed is not nil, it is told of each
// present row and then of each change, one at a time, with nil for "none". It
// must not wait on the mirror.
func NewTable[T any](m *Mirror, kind string, changed func(old, now *T)) *Table[T] {
	t := &Table[T]{mirror: m, kind: kind, rows: map[string]row[T]{}}
	apply := func(key string, msg Msg) {
		var now *T
		if len(msg.Data) > 0 {
			if err := json.Unmarshal(msg.Data, &now); err != nil {
				m.conn.opts.Log.Error("cannot read a stored value", "stream", m.Name, "key", key, "error", err)
				return
			}
		}
		t.mu.Lock()
		old := t.rows[key].value
		if now == nil {
			delete(t.rows, key)
		} else {
			t.rows[key] = row[T]{now, msg.Seq}
		}
		t.mu.Unlock()
		if changed != nil && (old != nil || now != nil) {
			changed(old, now)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tables[kind] = apply
	for key, msg := range m.values {
		if strings.HasPrefix(key, kind+".") {
			apply(key, msg)
		}
	}
	return t
}

// Get returns a row, or nil, and its revision.
func (t *Table[T]) Get(names ...string) (*T, uint64) {
	key := Key(t.kind, names...)
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.rows[key].value, t.rows[key].revision
}

// All returns the rows in no order.
func (t *Table[T]) All() []*T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	all := make([]*T, 0, len(t.rows))
	for _, r := range t.rows {
		all = append(all, r.value)
	}
	return all
}

// Put stores a row.
func (t *Table[T]) Put(ctx context.Context, value T, names ...string) error {
	data, err := jsonx.Marshal(value)
	if err != nil {
		return err
	}
	revision, err := t.mirror.Put(ctx, Key(t.kind, names...), data, 0)
	if err != nil {
		return err
	}
	return t.mirror.await(ctx, revision)
}

// Create stores a row unless there is one.
func (t *Table[T]) Create(ctx context.Context, value T, names ...string) error {
	data, err := jsonx.Marshal(value)
	if err != nil {
		return err
	}
	key := Key(t.kind, names...)
	for {
		present, revision, err := t.mirror.Get(ctx, key)
		if err == nil && present == nil {
			revision, err = t.mirror.Swap(ctx, key, data, revision)
		}
		if err == nil {
			return t.mirror.await(ctx, revision)
		}
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

// Delete removes a row.
func (t *Table[T]) Delete(ctx context.Context, names ...string) error {
	revision, err := t.mirror.Delete(ctx, Key(t.kind, names...))
	if err != nil {
		return err
	}
	return t.mirror.await(ctx, revision)
}

// Sync waits until the table has all that any node wrote before the call.
func (t *Table[T]) Sync(ctx context.Context) error { return t.mirror.Sync(ctx) }
