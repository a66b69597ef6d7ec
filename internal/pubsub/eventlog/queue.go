package eventlog

import (
	"context"
	"slices"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	packSize     = 256 << 10 // events are packed into an entry up to this size
	mixedSize    = 32 << 10  // or this, if they are several channels', as a reader of one has to fetch them all
	roundSize    = 8 << 20
	roundEntries = 1000 // NATS's limit on an atomic batch
	queuedRounds = 4
)

var errClosed = &pubsub.Error{Code: pubsub.Unavailable, Message: "the gateway is stopping; try again"}

// An entry is one message on its way to the stream.
type entry struct {
	lane   lane
	events []*event.Event
	size   int
	header nats.Header // an entry with conditions of its own takes no more events

	done <-chan struct{} // closed once ack and err are set
	ack  natsstore.Ack
	err  error
}

// A round is the entries that are committed together.
type round struct {
	entries []*entry
	size    int
	writes  int // that were added to it
	done    chan struct{}
}

// The queue gathers writes while the round before them is on its way to the disk.
type queue struct {
	packSize int
	kick     coalesce.Kick
	room     coalesce.Signal

	mu      sync.Mutex
	rounds  []*round
	awaited int // the committer is kicked when a round has so many writes, as it is at the first
	closed  bool
}

func (q *queue) init(packSize int) { q.packSize, q.kick = packSize, coalesce.NewKick() }

// add queues e, or moves its events into the last entry, and returns the entry that holds them.
func (q *queue) add(ctx context.Context, e entry, mix bool) (*entry, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.rounds) > queuedRounds && !q.closed {
		room := q.room.Wait()
		q.mu.Unlock()
		select {
		case <-room:
			q.mu.Lock()
		case <-ctx.Done():
			q.mu.Lock()
			return nil, natsstore.Unavailable(ctx.Err())
		}
	}
	if q.closed {
		return nil, errClosed
	}
	if n := len(q.rounds); n == 0 || q.rounds[n-1].size >= roundSize || len(q.rounds[n-1].entries) == roundEntries {
		q.rounds = append(q.rounds, &round{done: make(chan struct{})})
		q.kick.Send()
	}
	r := q.rounds[len(q.rounds)-1]
	r.size += e.size
	if r.writes++; r.writes == q.awaited {
		q.kick.Send()
	}
	if n := len(r.entries); n > 0 && q.pack(r.entries[n-1], &e, mix) {
		return r.entries[n-1], nil
	}
	added := &entry{lane: e.lane, events: slices.Clone(e.events), size: e.size, header: e.header, done: r.done}
	r.entries = append(r.entries, added)
	return added, nil
}

// pack joins e to the entry just before it, which keeps the order of all writes.
func (q *queue) pack(last, e *entry, mix bool) bool {
	if last.header != nil || e.header != nil || last.size+e.size > q.packSize {
		return false
	}
	if last.lane != e.lane {
		if !mix || last.lane.origin() != e.lane.origin() || last.size+e.size > mixedSize {
			return false
		}
		if !last.lane.mixed() {
			last.lane = mixedLane(e.lane.origin())
		}
	}
	last.events, last.size = append(last.events, e.events...), last.size+e.size
	return true
}

// has reports whether the oldest round has n writes, or is full. If not, a kick comes when it has.
func (q *queue) has(n int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.awaited = n
	return len(q.rounds) > 1 || len(q.rounds) == 1 && q.rounds[0].writes >= n
}

// waiting counts the writes that are queued.
func (q *queue) waiting() (writes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, r := range q.rounds {
		writes += r.writes
	}
	return writes
}

// take returns the oldest round, or nil.
func (q *queue) take() *round {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.rounds) == 0 {
		return nil
	}
	r := q.rounds[0]
	q.rounds = slices.Delete(q.rounds, 0, 1)
	q.room.Broadcast()
	return r
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.room.Broadcast()
}

// A Receipt stands for an event that was queued.
type Receipt struct {
	entry *entry
	event *event.Event
}

// Submit queues an event and takes it over. Events are stored in the order in
// which Submit returned. It blocks only while the queue is full.
//
// If an event with the same non-empty key was stored on the channel within
// [KeyLife], nothing is stored, and the receipt gives that event's position.
func (l *Log) Submit(ctx context.Context, ev *event.Event, key string) (Receipt, error) {
	e := entry{lane: laneOf(ev.Origin, ev.Channel), events: []*event.Event{ev}, size: ev.Size()}
	if key != "" {
		e.header = nats.Header{jetstream.MsgIDHeader: {natsstore.Key("key", ev.Channel, key)}}
	}
	queued, err := l.enqueue(ctx, e)
	return Receipt{queued, ev}, err
}

func (l *Log) enqueue(ctx context.Context, e entry) (*entry, error) {
	if err := l.Reachable(); err != nil {
		return nil, err
	}
	if err := l.conn.CheckSize(e.size); err != nil {
		return nil, err
	}
	return l.queue.add(ctx, e, l.conn.Embedded())
}

// Wait returns the event's position once it is on disk. After an error the
// event may have been stored all the same.
func (r Receipt) Wait(ctx context.Context) (event.Position, error) {
	if err := r.entry.wait(ctx); err != nil {
		return 0, natsstore.Unavailable(err)
	}
	if r.entry.ack.Duplicate { // An event with a key is alone in its entry.
		return event.EndOf(r.entry.ack.Seq), nil
	}
	return r.event.Pos, nil
}

func (e *entry) wait(ctx context.Context) error {
	select {
	case <-e.done:
		return e.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
