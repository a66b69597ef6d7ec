package cdc

import (
	"context"
	"sync"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
)

// maxBatches bounds how far decoding runs ahead of the log.
const maxBatches = 4

// A batch is one append. One without events only moves the position.
type batch struct {
	events []*event.Event
	size   int
	upTo   progress
	urgent bool          // the server waits to hear that it is stored
	roster *roster       // replaces the checkpoint's, if stored is set
	stored chan struct{} // if set, is closed once the batch is on disk
}

// A queue gathers events into batches. The last batch grows until it is full or
// taken, so batches are large when the log is busy and nothing waits when it is idle.
type queue struct {
	ready signal // a batch is worth taking

	mu      sync.Mutex
	batches []*batch
	upTo    progress
	room    chan struct{} // if set, is closed when a batch is taken
}

func newQueue(start progress) *queue { return &queue{ready: newSignal(), upTo: start} }

// push adds the event of a change, or with a nil place a mark. It blocks while the queue is full.
func (q *queue) push(ctx context.Context, e *event.Event, place *progress) error {
	size := e.Size()
	q.mu.Lock()
	b := q.last()
	for len(b.events) > 0 && (b.size+size > table.MaxBatch || len(b.events) == event.MaxPerEntry) {
		q.ready.send()
		if len(q.batches) < maxBatches {
			b = &batch{upTo: q.upTo, events: make([]*event.Event, 0, len(b.events)+len(b.events)/8)}
			q.batches = append(q.batches, b)
			break
		}
		if q.room == nil {
			q.room = make(chan struct{})
		}
		room := q.room
		q.mu.Unlock()
		select {
		case <-room:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		q.mu.Lock()
		b = q.last()
	}
	if place != nil {
		q.upTo = *place
	}
	b.events, b.size, b.upTo = append(b.events, e), b.size+size, q.upTo
	q.mu.Unlock()
	return nil
}

func (q *queue) last() *batch {
	if len(q.batches) == 0 {
		q.batches = append(q.batches, &batch{upTo: q.upTo})
	}
	return q.batches[len(q.batches)-1]
}

// advance says that every commit before lsn has been pushed.
func (q *queue) advance(lsn pglogrepl.LSN, urgent bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if lsn > q.upTo.LSN {
		q.upTo = progress{LSN: lsn}
	}
	b := q.last()
	b.upTo, b.urgent = q.upTo, b.urgent || urgent
	q.ready.send()
}

// setRoster has r stored with or after all that was pushed, and returns a channel that is closed once it is.
func (q *queue) setRoster(r *roster) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	b := q.last()
	if b.roster = r; b.stored == nil {
		b.stored = make(chan struct{})
	}
	q.ready.send()
	return b.stored
}

// take returns the oldest batch, or nil. If there is another, it signals ready again.
func (q *queue) take() *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.batches) == 0 {
		return nil
	}
	b := q.batches[0]
	q.batches[0] = nil
	if q.batches = q.batches[1:]; len(q.batches) > 0 {
		q.ready.send()
	}
	if q.room != nil {
		close(q.room)
		q.room = nil
	}
	return b
}
