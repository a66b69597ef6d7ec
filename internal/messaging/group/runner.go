package group

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/gap"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A runner runs one group. Only its own goroutine touches its state, and other goroutines post work to its inbox.
type runner struct {
	*Service
	channel  pubsub.Channel
	follower *fanout.Follower
	kick     coalesce.Kick
	inbox    chan func()
	done     <-chan struct{}
	tasks    sync.WaitGroup // the webhook's request; only the runner's goroutine starts it and waits for it
	counter  counter

	def     *definition
	filter  *projection.Projection
	members []*member // in the order in which the ordered strategy tries them

	progress
	saved saved
	gaps  gap.Detector

	ahead          []*event.Event // read from the log, and not yet taken
	aheadTo        event.Position
	awaitingMember bool // the next event is a job, and the group has no member
	letters        []letter
	outgoing       map[string][]parcel // by node
	hook           hookState
}

func (s *Service) runGroup(ctx context.Context, d *definition) error {
	ctx, cancel := context.WithCancel(ctx)
	r := &runner{Service: s, def: d, kick: coalesce.NewKick(), inbox: make(chan func(), 1024), done: ctx.Done(), outgoing: map[string][]parcel{}}
	defer r.tasks.Wait()
	defer cancel()
	var err error
	r.channel, err = s.Parse(d.Channel)
	if err != nil {
		return err
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	if err := s.roster.Sync(ctx); err != nil { // A member that the roster does not show counts as having left.
		return err
	}
	r.follower, err = s.Fanout.Follow(ctx, r.channel)
	if err != nil {
		return err
	}
	defer r.follower.Close()
	s.runners.Store(d.ID, r)
	defer s.runners.Delete(d.ID)

	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		var first func()
		select {
		case first = <-r.inbox:
		case <-r.kick:
		case <-r.follower.Wake:
		case <-timer.C:
		case <-ctx.Done():
			return r.stop(ctx)
		}
		if err := r.round(ctx, first); err != nil {
			return errors.Join(err, r.stop(ctx))
		}
		timer.Reset(r.nextDeadline())
	}
}

// round takes in all that has happened, stores the outcome with one write, and only then acts on it.
func (r *runner) round(ctx context.Context, first func()) error {
	// Members are looked at before the inbox, so that an ack counts although its sender left right after.
	if err := r.refresh(); err != nil {
		return err
	}
	if first != nil {
		first()
	}
	r.runInbox()
	r.reclaim(time.Now())
	if err := r.dispatch(ctx); err != nil {
		return err
	}
	if err := r.writeLetters(ctx); err != nil {
		return err
	}
	if err := r.save(ctx); err != nil {
		return err
	}
	r.send(ctx)
	r.callWebhook(ctx)
	return nil
}

func (r *runner) runInbox() {
	for range len(r.inbox) {
		(<-r.inbox)()
	}
}

// stop stores the last acks, if the gateway is stopping. It does nothing after a round
// that was cut short, because that round may have recorded deliveries that were never sent.
func (r *runner) stop(ctx context.Context) error {
	if ctx.Err() == nil || r.hasUnsaved() || r.latestDefinition() == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	r.runInbox()
	if err := r.writeLetters(ctx); err != nil {
		return err
	}
	return r.save(ctx)
}

// post has the runner's goroutine call fn.
func (r *runner) post(ctx context.Context, fn func()) error {
	select {
	case r.inbox <- fn:
		return nil
	case <-r.done:
		return cluster.ErrNobody
	case <-ctx.Done():
		return store.Unavailable(ctx.Err())
	}
}

// ask is post, and waits until fn has returned.
func (r *runner) ask(ctx context.Context, fn func()) error {
	called := make(chan struct{})
	if err := r.post(ctx, func() { fn(); close(called) }); err != nil {
		return err
	}
	select {
	case <-called:
		return nil
	case <-r.done:
		return cluster.ErrNobody
	}
}

// nextDeadline returns the time until a round is due even if nothing happens.
func (r *runner) nextDeadline() time.Duration {
	wait := time.Second // so that a quiet channel's position keeps up with the log
	for _, j := range r.Open {
		if j.held() && j.Member != webhookID {
			wait = min(wait, time.Until(time.UnixMilli(j.Deadline+1)))
		}
	}
	return wait
}

// send hands the round's frames to their members' nodes. If a frame is lost on the way, its delivery times out.
func (r *runner) send(ctx context.Context) {
	const callSize = 256 << 10
	var wg sync.WaitGroup
	for node, parcels := range r.outgoing {
		wg.Go(func() {
			for len(parcels) > 0 {
				n := 1
				for size := len(parcels[0].Frame); n < len(parcels) && size+len(parcels[n].Frame) < callSize; n++ {
					size += len(parcels[n].Frame)
				}
				if _, err := deliverMethod.Call(ctx, r.Node, node, time.Second, parcels[:n]); err != nil {
					r.Logger.Warn("cannot deliver to a group's members", "group", r.def.Name, "node", node, "error", err)
				}
				parcels = parcels[n:]
			}
		})
	}
	wg.Wait()
	clear(r.outgoing)
}
