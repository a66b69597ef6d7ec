package eventlog

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

const checkpointHeader = "Checkpoint"

var errDeposed = errors.New("this node no longer holds the source's lease")

// A Writer appends for the one node that reads a source.
//
// Each entry names the entry that it expects before it on its lane, and a Writer
// learns those only while its lease is held. So once a successor has written to
// a lane, nothing that a deposed Writer sends there is stored.
//
// After any error a Writer is spent: what reached the log is known only to a new one.
type Writer struct {
	log    *Log
	origin string
	held   func() bool

	mu    sync.Mutex
	lanes map[lane]*fence
}

// A fence is what a Writer knows of one lane.
type fence struct {
	seq        uint64
	checkpoint []byte
	unsaved    bool   // the checkpoint is only in the log, where it may expire
	revision   uint64 // of its copy in the bucket
}

// savedCheckpoint is a checkpoint's copy in the bucket.
type savedCheckpoint struct {
	Seq        uint64 `json:"seq"` // the lane's last entry at the time
	Checkpoint []byte `json:"checkpoint"`
}

// Writer returns a Writer for an origin. Held reports whether the source's lease is still held.
func (l *Log) Writer(origin string, held func() bool) *Writer {
	return &Writer{log: l, origin: origin, held: held, lanes: map[lane]*fence{}}
}

func (w *Writer) fence(ctx context.Context, ln lane) (*fence, error) {
	if f := w.lanes[ln]; f != nil {
		return f, nil
	}
	last, err := w.log.stream.Last(ctx, w.log.subject(ln))
	if err != nil {
		return nil, natsstore.Unavailable(err)
	}
	f := &fence{seq: last.Seq}
	if f.checkpoint, err = base64.StdEncoding.DecodeString(last.Header.Get(checkpointHeader)); err != nil {
		return nil, fmt.Errorf("read a checkpoint: %w", err)
	}
	var stored []byte
	if stored, f.revision, err = w.log.progress.Get(ctx, checkpointKey(ln)); err != nil {
		return nil, err
	}
	var saved savedCheckpoint
	if stored != nil {
		if err := json.Unmarshal(stored, &saved); err != nil {
			return nil, fmt.Errorf("read a checkpoint: %w", err)
		}
	}
	if saved.Seq >= f.seq {
		f.checkpoint = saved.Checkpoint
	} else {
		f.unsaved = len(f.checkpoint) > 0 || len(saved.Checkpoint) > 0
	}
	if !w.held() {
		return nil, errDeposed
	}
	w.lanes[ln] = f
	return f, nil
}

func checkpointKey(ln lane) string { return natsstore.Key("checkpoint", string(ln)) }

// Checkpoint returns what was last stored for a channel, or nil. All tables of a source share one.
func (w *Writer) Checkpoint(ctx context.Context, channel string) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f, err := w.fence(ctx, laneOf(w.origin, channel))
	if err != nil || len(f.checkpoint) == 0 {
		return nil, err
	}
	return f.checkpoint, nil
}

// Append stores events, and returns once they are on disk. Each channel's keep their order.
func (w *Writer) Append(ctx context.Context, events []*event.Event) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(events) > 0 {
		var entries []entry
		entries, events = w.divide(events)
		if err := w.write(ctx, entries); err != nil {
			return err
		}
	}
	return nil
}

// AppendAt stores events that share a checkpoint together with it, all or nothing.
func (w *Writer) AppendAt(ctx context.Context, events []*event.Event, checkpoint []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	e := entry{lane: laneOf(w.origin, events[0].Channel), events: events}
	for _, ev := range events {
		ev.Origin, e.size = w.origin, e.size+ev.Size()
	}
	f, err := w.fence(ctx, e.lane)
	if err != nil {
		return err
	}
	before := f.checkpoint
	f.checkpoint = checkpoint
	if err := w.write(ctx, []entry{e}); err != nil {
		f.checkpoint = before
		return err
	}
	f.unsaved = true
	return nil
}

// divide makes at most one entry a lane from the first events, and returns the rest.
func (w *Writer) divide(events []*event.Event) (entries []entry, rest []*event.Event) {
	mix := w.log.conn.Embedded() && !ownLanes(w.origin)
	at := map[lane]int{}
	for i, ev := range events {
		ev.Origin = w.origin
		ln := laneOf(w.origin, ev.Channel)
		if mix && len(entries) > 0 && entries[0].lane != ln {
			ln = mixedLane(w.origin)
			entries[0].lane, at[ln] = ln, 0
		}
		n, ok := at[ln]
		if !ok {
			n, at[ln], entries = len(entries), len(entries), append(entries, entry{lane: ln})
		} else if entries[n].size+ev.Size() > w.log.queue.packSize {
			return entries, events[i:]
		}
		entries[n].events, entries[n].size = append(entries[n].events, ev), entries[n].size+ev.Size()
	}
	return entries, nil
}

// write stores entries that are each on a lane of their own.
func (w *Writer) write(ctx context.Context, entries []entry) error {
	queued := make([]*entry, len(entries))
	for i, e := range entries {
		f, err := w.fence(ctx, e.lane)
		if err != nil {
			return err
		}
		e.header = nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(f.seq, 10)}}
		if len(f.checkpoint) > 0 {
			e.header.Set(checkpointHeader, base64.StdEncoding.EncodeToString(f.checkpoint))
		}
		if queued[i], err = w.log.enqueue(ctx, e); err != nil {
			return err
		}
	}
	for i, e := range queued {
		f, err := w.lanes[e.lane], e.wait(ctx)
		switch {
		case err == nil:
			f.seq = e.ack.Seq
		case errors.Is(err, natsstore.ErrConflict) && f.seq != 0 && w.emptied(ctx, e.lane):
			f.seq = 0
			err = w.write(ctx, entries[i:i+1])
		}
		if err != nil {
			return fmt.Errorf("write to the log: %w", err)
		}
	}
	return nil
}

// emptied reports whether retention, and not a successor, changed a lane's last entry.
func (w *Writer) emptied(ctx context.Context, ln lane) bool {
	last, err := w.log.stream.Last(ctx, w.log.subject(ln))
	return err == nil && last.Seq == 0 && w.held()
}

// Save stores a checkpoint that covers no new events.
func (w *Writer) Save(ctx context.Context, channel string, checkpoint []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	ln := laneOf(w.origin, channel)
	f, err := w.fence(ctx, ln)
	if err != nil {
		return err
	}
	return w.save(ctx, ln, f, checkpoint)
}

// Preserve copies the checkpoints that are only in the log to where retention cannot reach them.
func (w *Writer) Preserve(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ln, f := range w.lanes {
		if f.unsaved {
			if err := w.save(ctx, ln, f, f.checkpoint); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *Writer) save(ctx context.Context, ln lane, f *fence, checkpoint []byte) error {
	value, err := json.Marshal(savedCheckpoint{Seq: f.seq, Checkpoint: checkpoint})
	if err != nil {
		return err
	}
	revision, err := w.log.progress.Swap(ctx, checkpointKey(ln), value, f.revision)
	if err != nil {
		return fmt.Errorf("save a checkpoint: %w", err)
	}
	f.checkpoint, f.revision, f.unsaved = checkpoint, revision, false
	return nil
}
