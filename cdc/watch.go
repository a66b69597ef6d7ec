package cdc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// watch measures the lag at every tick, and polls the catalog. A failed query is no
// reason to end a stream that works, so the query is tried again at a later tick.
func (st *stream) watch(ctx context.Context) error {
	var nextPoll time.Time
	wasFailing := false
	for backoff.Sleep(ctx, st.tick) {
		err := st.measure(ctx)
		if err == nil && exceedsMaxLag(int64(st.walEnd.Load()-uint64(st.logged.get())), st.cfg.MaxLag) {
			return fmt.Errorf("the slot is further behind than max_lag (%d bytes)", st.cfg.MaxLag)
		}
		if began := time.Now(); err == nil && began.After(nextPoll) {
			err = st.pollCatalog(ctx)
			// A poll of thousands of tables is slow. Spacing slow polls out keeps them
			// from occupying a Postgres backend.
			nextPoll = began.Add(min(20*time.Since(began), 20*st.tick))
		}
		if errors.Is(err, errPublicationGone) {
			return err
		}
		if err != nil && !wasFailing && ctx.Err() == nil {
			st.logger.Warn("cannot check the published tables", "error", err)
		}
		wasFailing = err != nil
	}
	return nil
}

// measure records where the WAL ends, and forgets the transactions that have become visible.
func (st *stream) measure(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	now, err := readMoment(ctx, st.pool)
	if err != nil {
		return err
	}
	st.walEnd.Store(uint64(now.flushed))
	st.invisible.forgetVisible(now)
	return nil
}
