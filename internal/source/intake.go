package source

import (
	"context"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	intakeSize = 8 << 20
	// A checkpoint that is only in the log is copied out of retention's reach this often.
	preserveEvery = time.Second
)

// An arrival is a batch from a broker, or a mark.
type arrival struct {
	channel pubsub.Channel
	batch   pubsub.Batch
	mark    *event.Event
	forget  bool // the channel's position
}

// The intake is the queue between a broker's connections and the log.
type intake struct {
	set    *Set
	writer *eventlog.Writer
	kick   coalesce.Kick
	room   coalesce.Signal

	mu    sync.Mutex
	queue []arrival
	size  int
}

func newIntake(set *Set, writer *eventlog.Writer) *intake {
	return &intake{set: set, writer: writer, kick: coalesce.NewKick()}
}

func (in *intake) add(a arrival) {
	const overhead = 128
	in.mu.Lock()
	defer in.mu.Unlock()
	in.queue, in.size = append(in.queue, a), in.size+overhead
	for _, m := range a.batch.Messages {
		in.size += overhead + len(m.Data)
	}
	in.kick.Send()
}

// awaitRoom reports false if ctx ended first.
func (in *intake) awaitRoom(ctx context.Context) bool {
	for ctx.Err() == nil {
		in.mu.Lock()
		if in.size < intakeSize {
			in.mu.Unlock()
			return true
		}
		room := in.room.Wait()
		in.mu.Unlock()
		select {
		case <-room:
		case <-ctx.Done():
		}
	}
	return false
}

// position returns where a channel's broker is to go on from, once all that is queued has been stored.
func (in *intake) position(ctx context.Context, c pubsub.Channel) (string, error) {
	if !eventlog.Replays(c) {
		return "", nil
	}
	stored := make(chan struct{})
	in.add(arrival{batch: pubsub.Batch{Stored: func() { close(stored) }}})
	select {
	case <-stored:
	case <-ctx.Done():
		return "", ctx.Err()
	}
	checkpoint, err := in.writer.Checkpoint(ctx, c.String())
	return string(checkpoint), err
}

// forget drops the position of a channel that nobody wants any more, so that its
// next client starts at the present. One that names its own start keeps it.
func (in *intake) forget(c pubsub.Channel) {
	if eventlog.Replays(c) && !HasStart(c) {
		in.add(arrival{channel: c, forget: true})
	}
}

// HasStart reports whether a channel's name says where its events begin.
func HasStart(c pubsub.Channel) bool { return c.Adapter() == "icon" && iconname.HasStart(c.Name()) }

// run stores arrivals until ctx ends or a write fails.
func (in *intake) run(ctx context.Context) error {
	preserve := time.NewTicker(preserveEvery)
	defer preserve.Stop()
	for {
		var err error
		select {
		case <-in.kick:
			in.mu.Lock()
			queue := in.queue
			in.queue, in.size = nil, 0
			in.room.Broadcast()
			in.mu.Unlock()
			err = in.store(ctx, queue)
		case <-preserve.C:
			err = in.writer.Preserve(ctx)
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

func (in *intake) store(ctx context.Context, queue []arrival) error {
	var events []*event.Event
	for _, a := range queue {
		own, err := in.admit(ctx, a)
		if err != nil {
			return err
		}
		if a.batch.Position == "" && !a.forget {
			events = append(events, own...)
			continue
		}
		if err := in.writer.Append(ctx, events); err != nil {
			return err
		}
		if events = nil; len(own) == 0 {
			err = in.writer.Save(ctx, a.channel.String(), []byte(a.batch.Position))
		} else {
			err = in.writer.AppendAt(ctx, own, []byte(a.batch.Position))
		}
		if err != nil {
			return err
		}
	}
	if err := in.writer.Append(ctx, events); err != nil {
		return err
	}
	for _, a := range queue {
		if a.batch.Stored != nil {
			a.batch.Stored()
		}
	}
	return nil
}

func (in *intake) admit(ctx context.Context, a arrival) ([]*event.Event, error) {
	if a.mark != nil {
		return []*event.Event{a.mark}, nil
	}
	var (
		events []*event.Event
		size   int
	)
	for _, m := range a.batch.Messages {
		e, err := in.set.Admit(ctx, a.channel, m)
		if err != nil {
			return nil, err
		}
		if e != nil {
			events, size = append(events, e), size+e.Size()
		}
	}
	if a.batch.Position != "" && (size > in.set.Log.MaxEvent() || len(events) > event.MaxPerEntry) { // It has to fit one entry.
		in.set.Logger.Error("a broker's batch is too large for the log; raise NATS's max_payload", "channel", a.channel.String(), "bytes", size)
		events = []*event.Event{{Channel: a.channel.String(), Kind: event.Gap, Reason: event.Upstream}}
	}
	return events, nil
}
