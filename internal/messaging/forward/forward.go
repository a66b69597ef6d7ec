// Package forward copies events from channels to those that their definitions name.
// Each route is a reader of the log with a stored position, so a crash loses nothing.
package forward

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"strconv"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A route whose channel is quiet notes this often how far the log has moved, so
// that its position does not expire.
const idleEvery = time.Second

// A Forwarder runs every route, on the node that holds the role.
type Forwarder struct {
	Node      *cluster.Node
	Log       *eventlog.Log
	Hub       *fanout.Hub
	Progress  *natsstore.Bucket
	Catalog   *channeldef.Catalog
	Views     *projection.Maker
	Publisher *publish.Publisher
	Reporter  *syschannel.Reporter
	Logger    *slog.Logger
}

// Run forwards until ctx ends.
func (f *Forwarder) Run(ctx context.Context) {
	f.Node.Lead(ctx, "forward", func(ctx context.Context, _ *cluster.Lease) {
		supervise.Jobs(ctx, &f.Catalog.Changed, restart, f.jobs)
	})
}

// restart is the pause before a route that failed is run again.
var restart = backoff.Policy{Window: 4 * time.Second, Slots: 10}

func (f *Forwarder) jobs() map[string]supervise.Job {
	jobs := map[string]supervise.Job{}
	for _, entry := range f.Catalog.All() {
		for _, r := range entry.Routes {
			jobs[r.ID] = supervise.Job{
				Run: func(ctx context.Context) error {
					return (&route{Forwarder: f, Route: r, from: entry.Channel}).run(ctx)
				},
				Failed: func(err error) {
					f.Logger.Warn("cannot forward; retrying", "from", entry.Channel.String(), "to", r.Target, "error", err)
				},
				Retired: func(ctx context.Context) {
					_, _ = f.Progress.Delete(ctx, natsstore.Key("forward", r.ID)) // If that fails, a few bytes stay.
				},
			}
		}
	}
	return jobs
}

type route struct {
	*Forwarder
	channeldef.Route
	from, to pubsub.Channel

	pos      event.Position
	revision uint64
	saved    time.Time
}

func (r *route) run(ctx context.Context) (err error) {
	if r.to, err = r.Catalog.Parse(r.Target); err != nil {
		return err
	}
	stored, revision, err := r.Progress.Get(ctx, natsstore.Key("forward", r.ID))
	if r.pos, r.revision = r.Start, revision; stored != nil {
		err = json.Unmarshal(stored, &r.pos)
	}
	if err != nil {
		return err
	}
	tap, err := r.Hub.Tap(ctx, r.from)
	if err != nil {
		return err
	}
	defer tap.Close()
	idle := time.NewTicker(idleEvery)
	defer idle.Stop()
	for {
		page, err := tap.Read(ctx, r.pos)
		if err != nil {
			return err
		}
		if page.Through != r.pos {
			if err := r.copy(ctx, page); err != nil {
				return err
			}
			if len(page.Events) > 0 || page.Through < r.Log.Head() {
				continue
			}
		}
		select {
		case <-tap.Wake:
		case <-idle.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *route) copy(ctx context.Context, page eventlog.Page) error {
	entry := r.Catalog.Get(r.from.String())
	if entry == nil {
		return errors.New("its definition is gone")
	}
	if err := r.Catalog.CheckLoop(entry); err != nil { // Two nodes can each define half of one.
		return err
	}
	v, err := r.Views.New(r.from, projection.Plan{Transformer: r.Catalog.Transformer(r.from)})
	if err != nil {
		return err
	}
	events := page.Events
	if page.Expired != 0 {
		events = append([]*event.Event{{Pos: page.Expired, Kind: event.Gap, Reason: event.Expired}}, events...)
	}
	var waits []func() error
	for _, e := range events {
		wait, err := r.begin(ctx, entry, v, e)
		if err != nil {
			return err
		}
		if wait != nil {
			waits = append(waits, wait)
		}
	}
	for _, wait := range waits {
		if err := wait(); err != nil {
			return err
		}
	}
	if r.pos = page.Through; len(events) == 0 && time.Since(r.saved) < 10*idleEvery {
		return nil
	}
	r.saved = time.Now()
	r.revision, err = r.Progress.Swap(ctx, natsstore.Key("forward", r.ID), strconv.AppendUint(nil, uint64(r.pos), 10), r.revision)
	return err
}

// begin starts one event's copy. The copy's idempotency key keeps a retry from repeating it.
func (r *route) begin(ctx context.Context, entry *channeldef.Entry, v *projection.View, e *event.Event) (wait func() error, err error) {
	key := r.ID + r.Log.ID.At(e.Pos)
	if e.IsGap() && !event.IsBroker(r.to) {
		gap := &event.Event{Origin: event.Local, Channel: r.to.String(), Kind: event.Gap, Reason: e.Reason}
		receipt, err := r.Log.Submit(ctx, gap, key)
		return func() error { _, err := receipt.Wait(ctx); return err }, err
	}
	if e.Kind != event.Message {
		return nil, nil
	}
	if c, err := r.Catalog.Parse(e.Channel); err != nil || r.Catalog.For(c).Channel != entry.Channel {
		return nil, err // A longer definition governs it.
	}
	copied, verdict := v.Fields(e)
	if verdict != projection.Show {
		return nil, nil
	}
	receipt, err := r.Publisher.Begin(ctx, publish.Message{
		Channel: r.to, Data: copied.Data, Format: copied.Format, Meta: e.Meta, Key: key,
		FromError: e.FromError || e.Channel == syschannel.Deadletter || e.Channel == syschannel.Invalid,
	})
	if code := pubsub.CodeOf(err); code == pubsub.InvalidMessage || code == pubsub.TooLarge { // No retry will mend it.
		return nil, r.Reporter.Report(ctx, syschannel.Invalid, e, syschannel.Letter{Reason: "forward to " + r.Target + ": " + err.Error()}, key)
	}
	return func() error { _, err := receipt.Wait(ctx); return err }, err
}
