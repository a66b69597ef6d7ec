package group

import (
	"context"
	"slices"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
)

// A counter counts the events that a group has not taken yet. It remembers the
// stretches that it has counted, so that asking again costs only what is new.
type counter struct {
	mu        sync.Mutex
	filter    *projection.Projection // that the counts are for
	stretches []stretch              // one after the other
}

type stretch struct {
	after, through event.Position
	events         int
}

func (r *runner) count(ctx context.Context) (Counts, error) {
	var (
		counts Counts
		at     progress
		d      *definition
		filter *projection.Projection
	)
	err := r.ask(ctx, func() {
		counts = Counts{Members: len(r.members), Backlog: len(r.Open), tally: r.tally, Error: r.hook.failure}
		for _, j := range r.Open {
			if j.held() {
				counts.Pending++
			}
		}
		at = r.progress
		d = r.def
		filter = r.filter
	})
	if err != nil {
		return Counts{}, err
	}
	redriven, err := r.countLetters(ctx, d, at.Redriven, at.RedriveTo)
	if err != nil {
		return Counts{}, err
	}
	unread, err := r.counter.count(ctx, r.Log, eventlog.Select(r.channel), filter, at.Read)
	counts.Backlog += redriven + unread
	return counts, err
}

func (c *counter) count(ctx context.Context, log Log, s *eventlog.Selection, filter *projection.Projection, after event.Position) (int, error) {
	const stretchEvents = 1000
	c.mu.Lock()
	defer c.mu.Unlock()
	end, err := log.End(ctx)
	if err != nil {
		return 0, err
	}
	if c.filter != filter {
		c.filter = filter
		c.stretches = nil
	}
	scan := func(after, until event.Position) ([]stretch, error) {
		found := []stretch{{after: after, through: until}}
		err := log.Scan(ctx, s, after, until, func(e *event.Event) bool {
			if last := &found[len(found)-1]; e.Kind == event.Message && filter.Judge(e) == projection.Show {
				last.events++
				if last.events == stretchEvents {
					last.through = e.Pos
					found = append(found, stretch{after: e.Pos, through: until})
				}
			}
			return true
		})
		return found, err
	}

	// Only whole stretches are kept. What lies before and after them is counted afresh.
	kept := slices.DeleteFunc(c.stretches, func(s stretch) bool { return s.after < after || s.events < stretchEvents })
	c.stretches = kept
	total := len(kept) * stretchEvents
	from := after
	var before []stretch
	if len(kept) > 0 {
		before, err = scan(after, kept[0].after)
		if err != nil {
			return 0, err
		}
		from = kept[len(kept)-1].through
	}
	later, err := scan(from, end)
	if err != nil {
		return 0, err
	}
	for _, s := range slices.Concat(before, later) {
		total += s.events
	}
	c.stretches = append(c.stretches, later...)
	return total, nil
}
