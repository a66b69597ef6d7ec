package cdc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

var errPublicationGone = errors.New("the publication was dropped")

// A poller holds what one poll of the catalog hands to the next.
type poller struct {
	// lock is held during a poll, and guards the other fields. It is a channel so
	// that the wait for it can be cancelled.
	lock      chan struct{}
	inventory *inventory // nil if there is nothing to compare with
	// retryAt holds, by OID, when to try again to publish a table after a failure.
	retryAt map[uint32]time.Time
	// publishedEmpty holds the OIDs of new tables that were published before they held a row.
	publishedEmpty map[uint32]bool
	// rewriteDeadlines holds, by name, the [rewriteFacts] deadline of each table with an unexplained rewrite.
	rewriteDeadlines map[string]pglogrepl.LSN
}

func newPoller(inv *inventory) poller {
	return poller{
		lock:             make(chan struct{}, 1),
		inventory:        inv,
		retryAt:          make(map[uint32]time.Time),
		publishedEmpty:   make(map[uint32]bool),
		rewriteDeadlines: make(map[string]pglogrepl.LSN),
	}
}

// pollCatalog brings the publication in line with the configuration, and stores a gap
// for each table whose rows may have changed without an event. It returns once those
// gaps are on disk. Concurrent calls take turns.
func (st *stream) pollCatalog(ctx context.Context) error {
	select {
	case st.poller.lock <- struct{}{}:
		defer func() { <-st.poller.lock }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	quick, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	tables, err := st.updatePublication(quick)
	if err != nil {
		return err
	}
	published := slices.DeleteFunc(tables, func(t *catalog.Table) bool { return !t.Published() })
	next, gaps, err := st.findGaps(quick, published)
	if err != nil {
		return err
	}
	previous := st.poller.inventory
	if len(gaps) == 0 && previous != nil && maps.Equal(next.Tables, previous.Tables) {
		return nil
	}
	return st.storeInventory(ctx, next, gaps)
}

// updatePublication adds the tables that are asked for, and takes out those that have
// become unfit. It returns the tables as they are afterwards.
func (st *stream) updatePublication(ctx context.Context) ([]*catalog.Table, error) {
	pub, tables, err := st.survey(ctx)
	if err != nil {
		return nil, err
	}
	if !pub.Exists() {
		return nil, errPublicationGone
	}
	p := planPublication(st.wanted, st.server, pub, tables)
	for _, err := range slices.Concat(p.refusals, p.warnings) {
		st.warnOnce(ctx, err)
	}
	retryAt := st.poller.retryAt
	maps.DeleteFunc(retryAt, func(_ uint32, at time.Time) bool { return time.Now().After(at) })
	p.add = slices.DeleteFunc(p.add, func(t *catalog.Table) bool { return !retryAt[t.OID].IsZero() })
	if len(p.add) == 0 && len(p.unfit) == 0 {
		return tables, nil
	}

	// Waiting for locked tables may take only half of the time, so that the poll can still finish.
	altering, cancel := context.WithTimeout(ctx, queryTimeout/2)
	defer cancel()
	if err := st.unpublish(altering, p.unfit); err != nil {
		st.warnOnce(ctx, err)
	}
	for _, t := range p.add {
		if altering.Err() != nil {
			break
		}
		empty, err := st.publish(altering, t)
		st.poller.publishedEmpty[t.OID] = empty
		if err != nil {
			st.warnOnce(ctx, err)
			retryAt[t.OID] = time.Now().Add(5 * st.tick)
		}
	}
	_, tables, err = st.survey(ctx)
	return tables, err
}

// findGaps acts on the verdicts of compare. It returns the next inventory, and the
// sorted names of the tables that are due a gap.
func (st *stream) findGaps(ctx context.Context, published []*catalog.Table) (next *inventory, gaps []string, err error) {
	previous := st.poller.inventory
	verdicts := compare(previous, published, st.missedRows)
	for name, v := range verdicts {
		if v == tableAddedLate || v == tableRemoved || v == tableAltered {
			gaps = append(gaps, name)
		}
		if v == tableIntact || v == tableAltered {
			delete(st.poller.rewriteDeadlines, name)
		}
	}

	next = inventoryOf(published, everyOID)
	for _, t := range published {
		name := t.Channel()
		if verdicts[name] != tableRewritten {
			continue
		}
		outcome := judgeRewrite(st.rewriteFactsOf(t))
		if outcome == rewriteNoticed {
			if err := st.setRewriteDeadline(ctx, name); err != nil {
				return nil, nil, err
			}
		}
		switch outcome {
		case rewriteNoticed, rewritePending:
			next.Tables[name] = previous.Tables[name] // The next poll must find the rewrite again.
		case rewriteMissed:
			gaps = append(gaps, name)
			delete(st.poller.rewriteDeadlines, name)
		case rewriteStreamed:
			delete(st.poller.rewriteDeadlines, name)
		}
	}
	slices.Sort(gaps)
	return next, gaps, nil
}

// missedRows reports whether a table that is new in the publication may hold rows that
// should have had events. That is so if the configuration asked for the table all
// along, and the gateway published it only after it was written to.
func (st *stream) missedRows(t *catalog.Table) bool {
	return t.Publication.Managed && st.wanted.has(t) && !st.poller.publishedEmpty[t.OID]
}

func (st *stream) rewriteFactsOf(t *catalog.Table) rewriteFacts {
	// The position is read first. In the other order, a TRUNCATE could be streamed
	// between the two reads, and would be taken for one that never came.
	facts := rewriteFacts{leaves: t.Leaves, deadline: st.poller.rewriteDeadlines[t.Channel()], logged: st.logged.get()}
	if xid, ok := st.truncatedBy.Load(t.OID); ok {
		facts.truncatedBy = xid.(uint32)
	}
	return facts
}

// setRewriteDeadline notes where the WAL ends now, and makes sure that the stream can get there.
func (st *stream) setRewriteDeadline(ctx context.Context, name string) error {
	now, err := readMoment(ctx, st.pool)
	if err != nil {
		return err
	}
	st.poller.rewriteDeadlines[name] = now.inserted
	return st.ensureFlushed(ctx, now)
}

// storeInventory queues the gaps and then the inventory, and waits until they are on
// disk. In that order, a crash can repeat a gap but cannot lose one.
func (st *stream) storeInventory(ctx context.Context, next *inventory, gaps []string) error {
	out := batcher{queue: st.queue}
	for _, name := range gaps {
		st.logger.Warn("a table's rows may have changed without events, as it, its partitions or its place in the publication changed", "table", name)
		if err := out.add(ctx, st.gap(name, event.Upstream), progress{}); err != nil {
			return err
		}
	}
	stored, err := out.flushWithInventory(ctx, next.forCheckpoint())
	if err != nil {
		return err
	}
	st.poller.inventory = next
	clear(st.poller.publishedEmpty)
	select {
	case <-stored:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
