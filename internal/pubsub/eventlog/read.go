package eventlog

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const (
	pageSize    = 256 << 10
	pageEntries = 1024
	maxReaders  = 16
)

// A Page is a stretch of the log.
type Page struct {
	// Events are all that were selected up to Through, which is past the position
	// that the page follows. There may be none.
	Events  []*event.Event
	Through event.Position
	// Expired, if not zero, says that events up to it may have been lost to
	// retention. It lies before the page's events.
	Expired event.Position
}

// Read returns the first page of the selected events in (after, until]. Until
// must lie past after, and not past the log's end.
func (l *Log) Read(ctx context.Context, s *Selection, after, until event.Position) (Page, error) {
	if l.conn.Embedded() || l.interest.covers(s.lanes, after) {
		if page, ok := l.window.read(nil, s, after, until); ok && page.Through > after {
			return page, nil
		}
	}
	select {
	case l.readers <- struct{}{}:
		defer func() { <-l.readers }()
	case <-ctx.Done():
		return Page{}, natsstore.Unavailable(ctx.Err())
	}
	if l.index != nil && s.tags != nil {
		if page, ok := l.readIndexed(ctx, s, after, until); ok {
			return page, nil
		}
	}
	page, err := l.readLanes(ctx, s, after, until)
	return page, natsstore.Unavailable(err)
}

// readIndexed reports false if the index does not reach back to after, or if an entry cannot be had, as when it has expired.
func (l *Log) readIndexed(ctx context.Context, s *Selection, after, until event.Position) (Page, bool) {
	marks, through, known := l.index.find(s.tags, after.NextEntry(), until.Entry())
	if !known {
		return Page{}, false
	}
	entries, err := l.load(ctx, marks)
	if err != nil {
		return Page{}, false
	}
	var selected []*event.Event
	for _, entry := range entries {
		selected = entry.appendSelected(selected, s)
	}
	selected = slices.DeleteFunc(selected, func(e *event.Event) bool { return e.Pos <= after || e.Pos > until })
	return Page{Events: selected, Through: min(until, event.EndOf(through))}, true
}

// readLanes has JetStream find the entries.
func (l *Log) readLanes(ctx context.Context, s *Selection, after, until event.Position) (Page, error) {
	from, to := after.NextEntry(), until.Entry()
	var entries []natsstore.Msg
	for _, ln := range s.storedLanes() {
		// Each lane's share of the page may end sooner, and the page then ends there for all.
		msgs, through, err := l.stream.Range(ctx, l.subject(ln), from, to, pageEntries, pageSize)
		if err != nil {
			return Page{}, err
		}
		entries, to = append(entries, msgs...), through
	}
	slices.SortFunc(entries, func(a, b natsstore.Msg) int { return cmp.Compare(a.Seq, b.Seq) })

	// Only a look after the read shows that nothing expired during it.
	bounds, err := l.stream.Bounds(ctx)
	if err != nil {
		return Page{}, err
	}
	page := Page{Through: min(until, event.EndOf(to))}
	if bounds.First > from {
		page.Expired = min(until, event.EndOf(bounds.First-1))
		page.Through = max(page.Through, page.Expired)
	}
	for _, m := range entries {
		if m.Seq > to {
			break
		}
		events, err := decode(m)
		if err != nil {
			return Page{}, err
		}
		for _, e := range events {
			if e.Pos > max(after, page.Expired) && e.Pos <= until && s.channels.Matches(e) {
				page.Events = append(page.Events, e)
			}
		}
	}
	return page, nil
}

func decode(m natsstore.Msg) ([]*event.Event, error) {
	events, err := event.DecodeEntry(laneAt(m.Subject).origin(), m.Data)
	if err != nil {
		return nil, fmt.Errorf("entry %d: %w", m.Seq, err)
	}
	event.Place(events, m.Seq)
	return events, nil
}

// Scan calls fn with each selected event in (after, until], until fn returns
// false. It reports whether part of that stretch had expired.
func (l *Log) Scan(ctx context.Context, s *Selection, after, until event.Position, fn func(*event.Event) bool) (expired bool, err error) {
	for after < until {
		page, err := l.Read(ctx, s, after, until)
		if err != nil {
			return expired, err
		}
		expired = expired || page.Expired != 0
		for _, e := range page.Events {
			if !fn(e) {
				return expired, nil
			}
		}
		after = page.Through
	}
	return expired, nil
}
