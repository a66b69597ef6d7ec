package group

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A runner runs one group. All its state is its goroutine's; others post work to it.
type runner struct {
	*Service
	channel pubsub.Channel
	tap     *fanout.Tap
	kick    coalesce.Kick
	inbox   chan func()
	done    <-chan struct{}
	tasks   sync.WaitGroup // the webhook's request
	counter counter

	def     *definition
	filter  *projection.View
	members []*member // in the order in which the ordered strategy tries them

	progress
	revision  uint64
	dirty     bool
	savedRead event.Position
	savedAt   time.Time

	ahead    []*event.Event // read from the log, and not yet taken
	aheadTo  event.Position
	parked   bool // there is an event to take, and it was let go of as there is no member
	letters  []letter
	outgoing map[string][]parcel // by node
	hook     hookState
}

func (s *Service) runGroup(ctx context.Context, d *definition) error {
	ctx, cancel := context.WithCancel(ctx)
	r := &runner{Service: s, def: d, kick: coalesce.NewKick(), inbox: make(chan func(), 1024), done: ctx.Done(), outgoing: map[string][]parcel{}}
	defer r.tasks.Wait()
	defer cancel()
	var err error
	if r.channel, err = s.Parse(d.Channel); err != nil {
		return err
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	if err := s.roster.Sync(ctx); err != nil { // A member that it does not show counts as lost.
		return err
	}
	if r.tap, err = s.Hub.Tap(ctx, r.channel); err != nil {
		return err
	}
	defer r.tap.Close()
	s.runners.Store(d.ID, r)
	defer s.runners.Delete(d.ID)

	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		var first func()
		select {
		case first = <-r.inbox:
		case <-r.kick:
		case <-r.tap.Wake:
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
	r.drainInbox()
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

func (r *runner) drainInbox() {
	for range len(r.inbox) {
		(<-r.inbox)()
	}
}

// stop keeps the acks that came last, if the gateway is stopping and nothing else is half done.
func (r *runner) stop(ctx context.Context) error {
	if d, _ := r.table.Get(r.def.Channel, r.def.Name); ctx.Err() == nil || r.dirty || d == nil || d.ID != r.def.ID {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	r.drainInbox()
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
		return natsstore.ErrNobody
	case <-ctx.Done():
		return natsstore.Unavailable(ctx.Err())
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
		return natsstore.ErrNobody
	}
}

func (r *runner) nextDeadline() time.Duration {
	wait := time.Second // so that a quiet channel's position keeps up with the log
	for _, j := range r.Open {
		if j.held() && j.Member != webhookID {
			wait = min(wait, time.Until(time.UnixMilli(j.Deadline+1)))
		}
	}
	return wait
}

// send hands the round's frames to their members' nodes. One that is lost on the way times out.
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
				if _, err := deliverMethod.Call(ctx, r.Node.Conn, node, time.Second, parcels[:n]); err != nil {
					r.Logger.Warn("cannot deliver to a group's members", "group", r.def.Name, "node", node, "error", err)
				}
				parcels = parcels[n:]
			}
		})
	}
	wg.Wait()
	clear(r.outgoing)
}
