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

// A watcher is what one review hands to the next.
type watcher struct {
	turn     chan struct{} // held during a review
	roster   *roster       // nil if there is nothing to compare with
	retryAt  map[uint32]time.Time
	blank    map[uint32]bool          // tables that were published before they held a row
	suspects map[string]pglogrepl.LSN // rewritten tables, and how far the stream must get to tell why
}

func (w *watcher) init(r *roster) {
	*w = watcher{
		turn: make(chan struct{}, 1), roster: r,
		retryAt: make(map[uint32]time.Time), blank: make(map[uint32]bool), suspects: make(map[string]pglogrepl.LSN),
	}
}

// review brings the publication in line with the configuration, and stores a gap
// for each table whose rows may have changed without an event.
func (c *session) review(ctx context.Context) error {
	w := &c.watcher
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	quick, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	tables, err := c.follow(quick)
	if err != nil {
		return err
	}
	next, gaps, err := c.compare(quick, slices.DeleteFunc(tables, func(t *catalog.Table) bool { return !t.Published() }))
	if err != nil {
		return err
	}
	if len(gaps) == 0 && w.roster != nil && maps.Equal(next.Tables, w.roster.Tables) {
		return nil
	}
	for _, name := range gaps {
		c.log.Warn("a table's rows may have changed without events, as it, its partitions or its place in the publication changed", "table", name)
		if err := c.queue.push(ctx, c.gap(name, event.Upstream), nil); err != nil {
			return err
		}
	}
	w.roster = next
	clear(w.blank)
	select {
	case <-c.queue.setRoster(next.stored()):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// follow adds the tables that are asked for, takes out those that have lost their key, and returns the outcome.
func (c *session) follow(ctx context.Context) ([]*catalog.Table, error) {
	w := &c.watcher
	pub, tables, err := c.survey(ctx)
	if err != nil {
		return nil, err
	}
	if pub.OID == 0 {
		return nil, errPublicationGone
	}
	p := c.plan(c.server, pub, tables)
	for _, err := range slices.Concat(p.refusals, p.warnings) {
		c.warnOnce(ctx, err)
	}
	maps.DeleteFunc(w.retryAt, func(_ uint32, at time.Time) bool { return time.Now().After(at) })
	p.add = slices.DeleteFunc(p.add, func(t *catalog.Table) bool { return !w.retryAt[t.OID].IsZero() })
	if len(p.add)+len(p.unfit) == 0 {
		return tables, nil
	}

	// Tables that are locked must leave time to look at the rest.
	changing, cancel := context.WithTimeout(ctx, queryTimeout/2)
	defer cancel()
	if err := c.unpublish(changing, p.unfit); err != nil {
		c.warnOnce(ctx, err)
	}
	for _, t := range p.add {
		if changing.Err() != nil {
			break
		}
		if w.blank[t.OID], err = c.publish(changing, t); err != nil {
			c.warnOnce(ctx, err)
			w.retryAt[t.OID] = time.Now().Add(5 * c.tick)
		}
	}
	_, tables, err = c.survey(ctx)
	return tables, err
}

// compare returns the new roster, and the names that are due a gap.
func (c *session) compare(ctx context.Context, published []*catalog.Table) (next *roster, gaps []string, err error) {
	w := &c.watcher
	next = rosterOf(published, everyOID)
	switch {
	case w.roster == nil:
		return next, nil, nil
	case w.roster.Tables == nil && w.roster.Highest != 0:
		if rosterOf(published, w.roster.Highest).Sum != w.roster.Sum {
			return next, []string{"*"}, nil
		}
	}
	for name := range w.roster.Tables {
		if _, ok := next.Tables[name]; !ok {
			gaps = append(gaps, name)
		}
	}
	for _, t := range published {
		name := t.Channel()
		entry, known := w.roster.Tables[name]
		if w.roster.Tables == nil && t.OID <= w.roster.Highest {
			continue // The sum vouches for it.
		}
		if !known {
			// It was asked for all along, so rows from before it was published were missed.
			if t.Publication.Managed && c.wanted.has(t) && !w.blank[t.OID] {
				gaps = append(gaps, name)
			}
			continue
		}
		v := entry.judge(t)
		if v == rewritten {
			if v, err = c.explainRewrite(ctx, t); err != nil {
				return nil, nil, err
			}
		}
		switch v {
		case rewritten:
			next.Tables[name] = entry
			continue
		case broken:
			gaps = append(gaps, name)
		}
		delete(w.suspects, name)
	}
	slices.Sort(gaps)
	return next, gaps, nil
}

// explainRewrite looks for a truncate of the whole table, which is streamed. Its
// verdict stays rewritten for as long as the stream may yet bring one.
func (c *session) explainRewrite(ctx context.Context, t *catalog.Table) (verdict, error) {
	fed, _ := c.fed.get()
	xid, ok := c.truncated.Load(t.OID)
	if ok && !slices.ContainsFunc(t.Leaves, func(leaf catalog.Relation) bool { return leaf.ChangedBy != xid && !hasFirstFile(leaf) }) {
		return intact, nil
	}
	if until, ok := c.watcher.suspects[t.Channel()]; ok {
		if fed >= until {
			return broken, nil
		}
		return rewritten, nil
	}
	now, err := readMoment(ctx, c.pool)
	if err != nil {
		return rewritten, err
	}
	c.watcher.suspects[t.Channel()] = now.inserted
	return rewritten, c.ensureFlushed(ctx, now)
}
