package cdc

import (
	"errors"
	"testing"

	"github.com/jackc/pglogrepl"
)

func TestHistoryCheck(t *testing.T) {
	last := commit{LSN: 100, Time: 5}
	stored := progress{LSN: 200, Last: last}
	for name, c := range map[string]struct {
		checkpoint progress
		slot       pglogrepl.LSN
		streamed   []commit
		restored   bool
	}{
		"a clean stop":                       {stored, 200, []commit{{250, 9}}, false},
		"a crash that set the slot back":     {stored, 50, []commit{{60, 4}, last, {250, 9}}, false},
		"a slot between the two positions":   {stored, 150, []commit{{250, 9}}, false},
		"a checkpoint of the first release":  {progress{LSN: 200}, 50, []commit{{120, 9}}, false},
		"a transaction that is half stored":  {progress{LSN: 100, Count: 3, Last: last}, 50, []commit{last}, false},
		"the last transaction never comes":   {stored, 50, nil, true},
		"a later one comes in its place":     {stored, 50, []commit{{250, 9}}, true},
		"another commits at its position":    {stored, 50, []commit{{100, 9}}, true},
		"an unknown one before the position": {stored, 150, []commit{{180, 9}}, true},
		"one in a log that has had none":     {progress{LSN: 200, Last: commit{LSN: 100}}, 100, []commit{{180, 9}}, true},
	} {
		h := newHistoryCheck(c.checkpoint, c.slot)
		var err error
		for _, transaction := range c.streamed {
			err = errors.Join(err, h.begin(transaction))
		}
		if err := errors.Join(err, h.reach(300)); errors.Is(err, errOtherHistory) != c.restored {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
