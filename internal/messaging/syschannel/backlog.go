package syschannel

import (
	"context"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	backlogSize = 32 << 20
	// Reports wait this long for company, so that a storm of connects costs few fsyncs.
	gatherFor = 50 * time.Millisecond
)

// A backlog is what waits to be written to one system channel. Whoever adds to
// it cannot wait, so what does not fit or cannot be written becomes a gap.
type backlog[T any] struct {
	added coalesce.Signal

	mu    sync.Mutex
	items []T
	size  int
	lost  bool
}

func (b *backlog[T]) add(item T, size int) {
	b.mu.Lock()
	if b.size < backlogSize {
		b.items, b.size = append(b.items, item), b.size+size
	} else {
		b.lost = true
	}
	b.mu.Unlock()
	b.added.Broadcast()
}

func (b *backlog[T]) run(ctx context.Context, r *Reporter, channel string, write func(context.Context, []T) error) {
	flush := func(ctx context.Context) (ok bool) {
		b.mu.Lock()
		items, lost := b.items, b.lost
		b.items, b.size, b.lost = nil, 0, false
		b.mu.Unlock()
		err := write(ctx, items)
		if lost || err != nil {
			err = r.writeNotices(ctx, []*event.Event{{Origin: origin, Channel: channel, Kind: event.Gap, Reason: event.Upstream}})
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		b.lost = b.lost || err != nil
		return err == nil
	}
	for ctx.Err() == nil {
		added := b.added.Wait()
		if !flush(ctx) {
			backoff.Sleep(ctx, time.Second)
			continue
		}
		select {
		case <-added:
			backoff.Sleep(ctx, gatherFor)
		case <-ctx.Done():
		}
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	flush(last)
}
