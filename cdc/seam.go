package cdc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// errOvertaken means that a gap was stored after the snapshot was taken, or belongs to a
// transaction that the snapshot does not see. The snapshot may then lack the very changes that the gap stands for.
var errOvertaken = errors.New("the table keeps having gaps")

// bounds returns two positions in the log. Any snapshot taken from now on sees every
// change up to the first. The second is the log's end.
func (st *stream) bounds() (visibleUpTo, end event.Position) {
	// The end is read first. A transaction joins the invisible set before it is
	// appended, so in this order the set covers every transaction up to the end.
	end = st.log.End()
	if span := st.invisible.span(); span != nil {
		return min(span.After, end), end
	}
	return end, end
}

// flushWAL commits a message that touches no table, which flushes all the WAL before it.
// Postgres streams only what is flushed, and would otherwise flush in its own time.
func (s *Source) flushWAL(ctx context.Context, _ string) (struct{}, error) {
	_, err := s.pool.Exec(ctx, `SELECT pg_logical_emit_message(true, 'ratatosk', '')`)
	if err != nil {
		err = fmt.Errorf("flush the WAL: %w", err)
	}
	return struct{}{}, err
}

// ensureFlushed makes sure that the stream can reach the end of the WAL as it was at m.
func (s *Source) ensureFlushed(ctx context.Context, m moment) error {
	if m.flushed >= m.inserted {
		return nil
	}
	_, err := s.flushes.Do(ctx, "")
	return err
}

// awaitLogged blocks until the log has the events of every transaction that m sees.
func (st *stream) awaitLogged(ctx context.Context, m moment) error {
	if err := st.ensureFlushed(ctx, m); err != nil {
		return err
	}
	// The WAL sender reports its progress through unpublished changes only when it is idle or is asked.
	ask := time.NewTicker(20 * time.Millisecond)
	defer ask.Stop()
	for {
		rose := st.logged.rose.Wait()
		if st.logged.get() >= m.inserted {
			return nil
		}
		select {
		case <-rose:
		case <-ask.C:
			st.conn.askPosition.Send()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// findSeam finds where the snapshot m of the named table meets the log. The two
// positions must come from a call of bounds before m was taken.
func (st *stream) findSeam(ctx context.Context, name string, m moment, visibleUpTo, endBefore event.Position) (table.Seam, error) {
	if err := st.awaitLogged(ctx, m); err != nil {
		return table.Seam{}, err
	}
	f := seamFinder{moment: m, unseen: make(map[uint32]event.Position)}
	end := st.log.End()
	// The scan also gives the markers that concern the whole source.
	if err := st.log.Scan(ctx, st.prefix+name, visibleUpTo, end, f.add); err != nil {
		return table.Seam{}, fmt.Errorf("read the log: %w", err)
	}
	if f.lastGap > endBefore || f.unseenGap {
		return table.Seam{}, errOvertaken
	}
	return f.seam(end), nil
}

// A seamFinder sorts a table's events by whether a snapshot sees them.
type seamFinder struct {
	moment
	lastSeen, lastGap event.Position
	unseenGap         bool
	unseen            map[uint32]event.Position // the first event of each transaction that the snapshot does not see
}

func (f *seamFinder) add(e *event.Event) {
	switch {
	case e.IsGap():
		f.lastGap = max(f.lastGap, e.Pos)
		f.unseenGap = f.unseenGap || (e.Txn != 0 && !f.sees(e.Txn))
	case e.Kind != event.Message:
	case f.sees(e.Txn):
		f.lastSeen = max(f.lastSeen, e.Pos)
	case f.unseen[e.Txn] == 0:
		f.unseen[e.Txn] = e.Pos
	}
}

// seam puts the cut just before the first unseen transaction that follows every seen
// event and every gap, or else at the end. Unseen transactions that start earlier are late.
func (f *seamFinder) seam(end event.Position) table.Seam {
	s := table.Seam{Cut: end}
	for xid, first := range f.unseen {
		if first > max(f.lastSeen, f.lastGap) {
			s.Cut = min(s.Cut, first-1)
			continue
		}
		if s.From == 0 || first-1 < s.From {
			s.From = first - 1
		}
		s.Late = append(s.Late, xid)
	}
	slices.Sort(s.Late)
	return s
}
