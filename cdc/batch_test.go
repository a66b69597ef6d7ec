package cdc

import (
	"context"
	"errors"
	"math"
	"testing"

	"github.com/jackc/pglogrepl"
	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/queue"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// TestBatchesProperty interleaves a decoder, a poll and the reader. Every change must
// come out once and in order, in an append that the log accepts, and with a position
// that covers exactly the changes that have come out.
func TestBatchesProperty(t *testing.T) {
	data := make([]byte, table.MaxBatch+1)
	rapid.Check(t, func(t *rapid.T) {
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		q := queue.New[batch](math.MaxInt)
		decoding := batcher{queue: q}
		at := progress{LSN: 1}
		var places []progress // of the changes, by their Txn
		var position progress
		var taken, waiting int

		take := func() {
			b, _ := takeBatch(q)
			size := 0
			for _, e := range b.events {
				size += e.Size()
				if e.IsGap() {
					continue
				}
				if int(e.Txn) != taken {
					t.Fatalf("got change %d, want %d", e.Txn, taken)
				}
				taken++
			}
			if len(b.events) > 1 && size > table.MaxBatch {
				t.Fatalf("an append of %d bytes", size)
			}
			if b.upTo != (progress{}) {
				position = b.upTo
			}
			for i, place := range places {
				if position.covers(place) != (i < taken) {
					t.Fatalf("the position %+v is wrong about change %d, with %d taken", position, i, taken)
				}
			}
			waiting -= len(b.stored)
		}
		commit := func(t *rapid.T) {
			at = progress{LSN: at.LSN + 1}
			must(decoding.flushUpTo(t.Context(), at.LSN, false))
		}
		t.Repeat(map[string]func(*rapid.T){
			"change": func(t *rapid.T) {
				size := rapid.SampledFrom([]int{0, smallBatch / 2, table.MaxBatch / 3, len(data)}).Draw(t, "size")
				at.Count++
				must(decoding.add(t.Context(), &event.Event{Txn: uint32(len(places)), Data: data[:size]}, at))
				places = append(places, at)
			},
			"commit": commit,
			"poll": func(t *rapid.T) {
				polling := batcher{queue: q}
				must(polling.add(t.Context(), new(Source).marker("t", tableRemoved), progress{}))
				polling.next.stored = []chan struct{}{nil}
				must(polling.flush(t.Context()))
				waiting++
			},
			"take": func(*rapid.T) { take() },
		})
		commit(t)
		for q.Len() > 0 {
			take()
		}
		if taken != len(places) || waiting != 0 || position != at {
			t.Fatalf("%d of %d changes came, %d polls still wait, and the position is %+v", taken, len(places), waiting, position)
		}
	})
}

func TestATransactionThatFitsIsOneAppend(t *testing.T) {
	q := queue.New[batch](maxQueued)
	b := batcher{queue: q}
	for i := range 4 {
		if err := b.add(t.Context(), &event.Event{Data: make([]byte, smallBatch)}, progress{LSN: 10, Count: i + 1}); err != nil {
			t.Fatal(err)
		}
	}
	if q.Len() != 0 {
		t.Fatal("the reader is woken before the commit")
	}
	// The second position is that of a keepalive, which may be older than the last commit.
	if err := errors.Join(b.flushUpTo(t.Context(), 11, false), b.flushUpTo(t.Context(), 5, true)); err != nil {
		t.Fatal(err)
	}
	got, _ := takeBatch(q)
	if len(got.events) != 4 || got.upTo != (progress{LSN: 11}) || !got.urgent {
		t.Errorf("got %d events up to %+v, urgent: %v", len(got.events), got.upTo, got.urgent)
	}
}

func TestBatchesWithoutEventsFillTheQueue(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	b := batcher{queue: queue.New[batch](maxQueued)}
	for lsn := range pglogrepl.LSN(maxQueued) {
		if b.flushUpTo(ended, lsn, false) != nil {
			return
		}
	}
	t.Error("the queue has no bound")
}

func TestTheByteLimitAlsoBoundsTheEventsOfAnAppend(t *testing.T) {
	if most := table.MaxBatch / new(event.Event).Size(); most > event.MaxPerEntry {
		t.Errorf("an append may have %d events, and an entry holds %d", most, event.MaxPerEntry)
	}
}

func TestNeedsWrite(t *testing.T) {
	saved := checkpoint{progress: progress{LSN: 1}, Invisible: &xidSpan{}}
	moved := checkpoint{progress: progress{LSN: 2}, Invisible: &xidSpan{}}
	allVisible := checkpoint{progress: progress{LSN: 1}}
	for _, c := range []struct {
		name    string
		batch   batch
		current checkpoint
		want    bool
	}{
		{"events", batch{events: []*event.Event{{}}}, saved, true},
		{"a new position that can wait", batch{}, moved, false},
		{"a new position that is asked for", batch{urgent: true}, moved, true},
		{"the last transaction became visible", batch{urgent: true}, allVisible, true},
		{"nothing new", batch{urgent: true}, saved, false},
	} {
		if got := c.batch.needsWrite(c.current, saved); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
