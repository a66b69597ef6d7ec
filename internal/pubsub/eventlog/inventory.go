package eventlog

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// An Inventory is a value that a source keeps beside its checkpoint, for what is too large to store with
// every entry. It is fenced as its [Writer] is. Only one goroutine may use it at a time.
type Inventory struct {
	// Value is what was last stored, or nil.
	Value []byte

	progress *store.Bucket
	key      string
	revision uint64
}

// Inventory reads the origin's inventory.
func (w *Writer) Inventory(ctx context.Context) (*Inventory, error) {
	key := store.Key("inventory", w.origin)
	value, revision, err := w.log.progress.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	if !w.held() {
		return nil, errDeposed
	}
	return &Inventory{Value: value, progress: w.log.progress, key: key, revision: revision}, nil
}

// Save replaces the stored value, unless another node has done so meanwhile.
func (i *Inventory) Save(ctx context.Context, value []byte) error {
	revision, err := i.progress.Swap(ctx, i.key, value, i.revision)
	if err != nil {
		return err
	}
	i.Value = value
	i.revision = revision
	return nil
}
