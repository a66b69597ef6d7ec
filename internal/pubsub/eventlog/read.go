package eventlog

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const (
	pageSize    = 256 << 10
	pageEntries = 1024
	maxReaders  = 16
)

// A Page is a stretch of the log.
type Page struct {
	// Events are all the selected events up to Through. There may be none.
	Events []*event.Event
	// Through is where the next page begins.
	Through event.Position
	// Expired, if it is not zero, says that retention may have removed selected
	// events up to that position. It lies before the page's events.
	Expired event.Position
}

// Read returns the first page of the selected events in (after, until]. Until must
// lie past after, and not past the log's end. The page's Through is past after.
// Read does not retry.
func (l *Log) Read(ctx context.Context, s *Selection, after, until event.Position) (Page, error) {
	if !l.store.Shared() || l.interest.covers(s.lanes, after) {
		if page, ok := l.window.read(nil, s, after, until); ok && page.Through > after {
			return page, nil
		}
	}
	select {
	case l.readers <- struct{}{}:
		defer func() { <-l.readers }()
	case <-ctx.Done():
		return Page{}, store.Unavailable(ctx.Err())
	}
	if l.index != nil && s.hashes != nil {
		if page, ok := l.readIndexed(ctx, s, after, until); ok {
			return page, nil
		}
	}
	page, err := l.readLanes(ctx, s, after, until)
	return page, store.Unavailable(err)
}

// readIndexed reports false if the index does not reach back to after, or if an entry
// cannot be fetched. The entry may have expired, and only readLanes can tell.
func (l *Log) readIndexed(ctx context.Context, s *Selection, after, until event.Position) (Page, bool) {
	seqs, through, known := l.index.find(s.hashes, after.NextEntry(), until.Entry())
	if !known {
		return Page{}, false
	}
	entries, err := l.load(ctx, seqs)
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

// readLanes lets the store find the entries, lane by lane.
func (l *Log) readLanes(ctx context.Context, s *Selection, after, until event.Position) (Page, error) {
	first := after.NextEntry()
	last := until.Entry()
	var records []store.Record
	for _, ln := range s.storedLanes() {
		found, through, err := l.stream.Range(ctx, string(ln), first, last, pageEntries, pageSize)
		if err != nil {
			return Page{}, err
		}
		records = append(records, found...)
		last = through // If one lane fills a page sooner, the page ends there for all lanes.
	}
	slices.SortFunc(records, func(a, b store.Record) int { return cmp.Compare(a.Seq, b.Seq) })

	// The bounds are read last, because only that shows that nothing expired during the read.
	bounds, err := l.stream.Bounds(ctx)
	if err != nil {
		return Page{}, err
	}
	page := Page{Through: min(until, event.EndOf(last))}
	if bounds.First > first {
		page.Expired = min(until, event.EndOf(bounds.First-1))
		page.Through = max(page.Through, page.Expired)
	}
	for _, record := range records {
		if record.Seq > last {
			break
		}
		events, err := decode(record)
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

func decode(record store.Record) ([]*event.Event, error) {
	events, err := event.DecodeEntry(lane(record.Subject).origin(), record.Data)
	if err != nil {
		return nil, fmt.Errorf("entry %d: %w", record.Seq, err)
	}
	event.Place(events, record.Seq)
	return events, nil
}

// Scan calls fn with each selected event in (after, until], until fn returns false.
// It passes over what has expired, so a caller that must know of that uses Read.
func (l *Log) Scan(ctx context.Context, s *Selection, after, until event.Position, fn func(*event.Event) bool) error {
	for after < until {
		page, err := l.Read(ctx, s, after, until)
		if err != nil {
			return err
		}
		for _, e := range page.Events {
			if !fn(e) {
				return nil
			}
		}
		after = page.Through
	}
	return nil
}
