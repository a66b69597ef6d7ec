package cdc

import (
	"errors"

	"github.com/jackc/pglogrepl"
)

var errOtherHistory = errors.New("the server's WAL is not the one that was streamed before, as after a restore from a copy of its disk")

// A commit identifies a transaction across restores: another history is all but certain
// to have none that commits at the same position in the same microsecond.
type commit struct {
	LSN  pglogrepl.LSN `json:"lsn"`
	Time int64         `json:"time,omitempty"` // in microseconds since the postgresEpoch
}

// A historyCheck makes sure that the WAL up to the checkpoint is the one that the log was fed from.
//
// A server that is restored from a copy of its disk keeps its identity, its timeline and its
// slot, and soon writes past the checkpoint. But its slot is as it was in the copy. So the
// stream starts at the slot's position, and must meet the last transaction that is in the log,
// and then no other before the checkpoint. After an ordinary crash it does.
type historyCheck struct {
	checkpoint progress
	expectLast bool // the last stored transaction lies ahead
	passed     bool
}

func newHistoryCheck(checkpoint progress, slotPosition pglogrepl.LSN) historyCheck {
	last := checkpoint.Last
	h := historyCheck{checkpoint: checkpoint, expectLast: last.Time != 0 && last.LSN >= slotPosition}
	h.passed = last.LSN == 0 || (!h.expectLast && slotPosition >= checkpoint.LSN)
	return h
}

// begin is called with each transaction that is streamed.
func (h *historyCheck) begin(c commit) error {
	last := h.checkpoint.Last
	switch {
	case h.passed || c.LSN < last.LSN:
		return nil
	case c == last:
		h.expectLast = false
	case h.expectLast || c.LSN < h.checkpoint.LSN:
		return errOtherHistory
	}
	h.passed = c.LSN >= h.checkpoint.LSN
	return nil
}

// reach is called when every transaction that commits before a position has been streamed.
func (h *historyCheck) reach(lsn pglogrepl.LSN) error {
	if h.passed {
		return nil
	}
	if h.expectLast && lsn > h.checkpoint.Last.LSN {
		return errOtherHistory
	}
	h.passed = !h.expectLast && lsn >= h.checkpoint.LSN
	return nil
}
