package cdc

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// A moment is a Postgres snapshot, and how far the WAL had got just after it was taken.
// Its transaction ids have 32 bits, as in the WAL, and wrap around.
type moment struct {
	xmax              uint32
	running           []uint32 // sorted
	inserted, flushed pglogrepl.LSN
}

func readMoment(ctx context.Context, q catalog.Querier) (moment, error) {
	var m moment
	err := q.QueryRow(ctx, `
		SELECT pg_snapshot_xmax(s)::xid::text::int8, ARRAY(SELECT x::xid::text::int8 FROM pg_snapshot_xip(s) x ORDER BY 1),
			pg_current_wal_insert_lsn()::text, pg_current_wal_flush_lsn()::text
		FROM pg_current_snapshot() s`).Scan(&m.xmax, &m.running, &m.inserted, &m.flushed)
	if err != nil {
		return m, fmt.Errorf("read snapshot: %w", err)
	}
	return m, nil
}

func precedes(a, b uint32) bool { return int32(a-b) < 0 }

// sees reports whether a transaction that has committed is visible.
func (m moment) sees(xid uint32) bool {
	_, running := slices.BinarySearch(m.running, xid)
	return precedes(xid, m.xmax) && !running
}

// An xidSpan sums up transactions that were streamed and may not be visible yet.
type xidSpan struct {
	After  event.Position `json:"after"` // their events all lie after it
	Oldest uint32         `json:"oldest"`
	Newest uint32         `json:"newest"`
}

// with returns the span that covers both s, which may be nil, and o.
func (s *xidSpan) with(o xidSpan) *xidSpan {
	if s != nil {
		o.After = min(o.After, s.After)
		if precedes(s.Oldest, o.Oldest) {
			o.Oldest = s.Oldest
		}
		if precedes(o.Newest, s.Newest) {
			o.Newest = s.Newest
		}
	}
	return &o
}

func (m moment) seesAll(s xidSpan) bool {
	return precedes(s.Newest, m.xmax) && !slices.ContainsFunc(m.running, func(xid uint32) bool {
		return !precedes(xid, s.Oldest) && !precedes(s.Newest, xid)
	})
}

// maxUnsettled bounds the list for when Postgres streams but answers no queries.
const maxUnsettled = 1 << 18

// unsettled tracks the transactions in the log that no snapshot has yet been
// seen to see. A commit is streamed once it is flushed, and visible only later:
// after an instant, or after a synchronous standby has come back.
type unsettled struct {
	mu sync.Mutex
	// spans has one for each transaction, and wider ones where the detail was
	// lost. Those are held up by any open transaction in their range.
	spans []xidSpan
	total *xidSpan // replaced, never changed
}

func (u *unsettled) inherit(s *xidSpan) {
	if u.total = s; s != nil {
		u.spans = []xidSpan{*s}
	}
}

// add must be called before the events are appended, with the log's end.
func (u *unsettled) add(events []*event.Event, end event.Position) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, e := range events {
		s := xidSpan{After: end, Oldest: e.Txn, Newest: e.Txn}
		if n := len(u.spans); e.Kind != event.Message || n > 0 && u.spans[n-1].Newest == e.Txn {
			continue
		}
		u.spans, u.total = append(u.spans, s), u.total.with(s)
	}
	if len(u.spans) > maxUnsettled {
		u.spans = []xidSpan{*u.total}
	}
}

// settle forgets what m sees, as every later snapshot sees it too.
func (u *unsettled) settle(m moment) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.spans, u.total = slices.DeleteFunc(u.spans, m.seesAll), nil
	for _, s := range u.spans {
		u.total = u.total.with(s)
	}
}

// span returns nil if all is settled.
func (u *unsettled) span() *xidSpan {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.total
}
