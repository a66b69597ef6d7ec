package cdc

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// watch settles transactions, measures the lag and reviews the tables. A query
// that fails is no reason to end a stream that works: it is tried again.
func (c *session) watch(ctx context.Context) error {
	var nextReview time.Time
	for failing := false; sleep(ctx, c.tick) == nil; {
		err := c.measure(ctx)
		if fed, _ := c.fed.get(); err == nil && c.cfg.MaxLag > 0 && int64(c.walEnd.Load()-uint64(fed)) > c.cfg.MaxLag {
			return fmt.Errorf("the slot is further behind than max_lag (%d bytes)", c.cfg.MaxLag)
		}
		if began := time.Now(); err == nil && began.After(nextReview) {
			err = c.review(ctx)
			// With thousands of tables, look less often, so as not to keep a backend busy.
			nextReview = began.Add(min(20*time.Since(began), 20*c.tick))
		}
		if errors.Is(err, errPublicationGone) {
			return err
		}
		if err != nil && !failing && ctx.Err() == nil {
			c.log.Warn("cannot check the published tables", "error", err)
		}
		failing = err != nil
	}
	return nil
}

func (c *session) measure(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	now, err := readMoment(ctx, c.pool)
	if err != nil {
		return err
	}
	c.walEnd.Store(uint64(now.flushed))
	c.unsettled.settle(now)
	return nil
}
