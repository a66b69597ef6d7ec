package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// errOvertaken means that a gap was stored after the snapshot was taken, which so may not make up for it.
var errOvertaken = errors.New("the table keeps having gaps")

// bounds returns the log's end, and a position before which any snapshot taken from now on sees every change.
func (c *session) bounds() (settled, end event.Position) {
	end = c.out.End() // First, as a transaction is listed before it is appended.
	if span := c.unsettled.span(); span != nil {
		return min(span.After, end), end
	}
	return end, end
}

// flushWAL commits a message that no table sees. That flushes all WAL before it,
// which Postgres otherwise does in its own time, and streams only then.
func (s *Source) flushWAL(ctx context.Context, _ string) (struct{}, error) {
	_, err := s.pool.Exec(ctx, `SELECT pg_logical_emit_message(true, 'ratatosk', '')`)
	if err != nil {
		err = fmt.Errorf("flush the WAL: %w", err)
	}
	return struct{}{}, err
}

// ensureFlushed sees to it that the stream can get to the end of m's WAL.
func (s *Source) ensureFlushed(ctx context.Context, m moment) error {
	if m.flushed >= m.inserted {
		return nil
	}
	_, err := s.flushes.Do(ctx, "")
	return err
}

// await returns once the log has the events of every transaction that m sees.
func (c *session) await(ctx context.Context, m moment) error {
	if err := c.ensureFlushed(ctx, m); err != nil {
		return err
	}
	// WAL with nothing to publish is only reported when the sender rests, or is asked.
	ask := time.NewTicker(20 * time.Millisecond)
	defer ask.Stop()
	for {
		fed, moved := c.fed.get()
		if fed >= m.inserted {
			return nil
		}
		select {
		case <-moved:
		case <-ask.C:
			c.wire.inquire.send()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// findSeam places m in the log. Its bounds must be from before m was taken.
func (c *session) findSeam(ctx context.Context, name string, m moment, settled, before event.Position) (table.Seam, error) {
	if err := c.await(ctx, m); err != nil {
		return table.Seam{}, err
	}
	f := seamFinder{moment: m, unseen: make(map[uint32]event.Position)}
	end := c.out.End()
	// A table's marks include those on the whole source.
	if err := c.out.Scan(ctx, c.prefix+name, settled, end, f.add); err != nil {
		return table.Seam{}, fmt.Errorf("read the log: %w", err)
	}
	if f.lastGap > before {
		return table.Seam{}, errOvertaken
	}
	return f.seam(end), nil
}

// A seamFinder sorts a table's events by whether a snapshot sees them.
type seamFinder struct {
	moment
	lastSeen, lastGap event.Position
	unseen            map[uint32]event.Position // each such transaction's first event
}

func (f *seamFinder) add(e *event.Event) {
	switch {
	case e.IsGap():
		f.lastGap = max(f.lastGap, e.Pos)
	case e.Kind != event.Message:
	case f.sees(e.Txn):
		f.lastSeen = max(f.lastSeen, e.Pos)
	case f.unseen[e.Txn] == 0:
		f.unseen[e.Txn] = e.Pos
	}
}

// seam cuts as late as it can without making another transaction late.
func (f *seamFinder) seam(end event.Position) table.Seam {
	s := table.Seam{Cut: end}
	for xid, first := range f.unseen {
		if first > max(f.lastSeen, f.lastGap) {
			s.Cut = min(s.Cut, first-1)
			continue
		}
		s.From, s.Late = min(cmp.Or(s.From, first), first-1), append(s.Late, xid)
	}
	slices.Sort(s.Late)
	return s
}
