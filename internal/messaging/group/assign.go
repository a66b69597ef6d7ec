package group

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
)

// A member is a seat with what the runner knows of it.
type member struct {
	seat
	id, node string
	view     *projection.View
	holds    int
	last     uint64 // its latest delivery
}

func (m *member) full() bool { return m.holds >= cmp.Or(m.Prefetch, defaultPrefetch) }

// refresh brings the settings and the members up to date.
func (r *runner) refresh() (err error) {
	d, _ := r.table.Get(r.def.Channel, r.def.Name)
	if d == nil || d.ID != r.def.ID {
		d = r.def // It has been deleted, and this runner is about to be stopped.
	}
	if d != r.def || r.filter == nil {
		if r.filter, err = r.Views.New(r.channel, d.Plan); err != nil {
			return err
		}
		r.def, r.members = d, nil
		r.hook.abandon()
	}
	var present []*member
	if d.Settings.Webhook != nil {
		present = append(present, &member{id: webhookID, seat: seat{Prefetch: 1, Plan: projection.Plan{Transformer: r.Transformer(r.channel)}}})
	} else {
		for _, e := range r.roster.On(d.ID) {
			present = append(present, &member{seat: e.Value, id: e.ID, node: e.Node})
		}
	}
	for i, m := range present {
		if known := r.member(m.id); known != nil && known.Plan.Transformer == m.Plan.Transformer {
			present[i] = known
		} else if m.view, err = r.viewFor(m.Plan); err != nil {
			return err
		}
	}
	slices.SortFunc(present, byRank)
	r.members = present
	return nil
}

// byRank puts those who asked for the front first, the latest of them foremost, and the others as they joined.
func byRank(a, b *member) int {
	joined := cmp.Or(a.Joined.Compare(b.Joined), cmp.Compare(a.id, b.id))
	switch {
	case a.Front && b.Front:
		return -joined
	case a.Front:
		return -1
	case b.Front:
		return 1
	}
	return joined
}

// viewFor adds the group's filter to a member's on a table, where a filter also turns updates into inserts and deletes.
func (r *runner) viewFor(plan projection.Plan) (*projection.View, error) {
	if event.IsTable(r.channel) {
		own, err1 := filter.Parse(plan.Filter, filter.Trusted)
		shared, err2 := filter.Parse(r.def.Plan.Filter, filter.Trusted)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		plan.Filter = filter.And(own, shared).JSON() // The group's view has checked its columns' kinds.
	}
	return r.Views.New(r.channel, plan)
}

func (r *runner) member(id string) *member {
	if i := slices.IndexFunc(r.members, func(m *member) bool { return m.id == id }); i >= 0 {
		return r.members[i]
	}
	return nil
}

// waitsFor reports whether the members after m get nothing while it is full. In
// an ordered group they do not, unless m said with a prefetch how much is enough for it.
func (r *runner) waitsFor(m *member) bool {
	return r.def.Settings.Strategy == Ordered && m.Prefetch == 0
}

// hasRoom reports whether some member could take a new event.
func (r *runner) hasRoom() bool {
	for _, m := range r.members {
		if !m.full() || r.waitsFor(m) {
			return !m.full()
		}
	}
	return false
}

// choose returns the member to give a job to, if there is one now. It reports
// whether every member that may see the job has declined it.
func (r *runner) choose(j *job) (best *member, allDeclined bool) {
	willing, declined := false, false
	for _, m := range r.members {
		verdict := m.view.Judge(j.event)
		if verdict == projection.Unknown && m.id != webhookID && !slices.Contains(j.warned, m.id) {
			j.warned = append(j.warned, m.id)
			r.queueFrame(m, frame.Fields{Type: frame.Gap, Channel: r.def.Channel, Reason: event.Upstream})
		}
		if verdict != projection.Show {
			continue
		}
		if slices.Contains(j.Declined, m.id) {
			declined = true
			continue
		}
		willing = true
		switch {
		case m.full() && r.waitsFor(m):
			return nil, false
		case m.full():
		case r.def.Settings.Strategy == Ordered:
			return m, false
		case best == nil || cmp.Or(cmp.Compare(m.holds, best.holds), cmp.Compare(m.last, best.last)) < 0:
			best = m
		}
	}
	return best, declined && !willing
}

// offer gives a job that nobody holds to a member, or buries it, or leaves it waiting.
func (r *runner) offer(j *job) {
	m, allDeclined := r.choose(j)
	if allDeclined {
		r.bury(j, cmp.Or(j.why, "every member declined it"))
	}
	if m == nil {
		return
	}
	f, verdict := m.view.Fields(j.event)
	if verdict != projection.Show { // Its transformer failed, which has been reported.
		r.finish(j)
		return
	}
	r.Deliveries++
	j.Attempt++
	j.Member, j.Delivery, j.Deadline = m.id, r.Deliveries, time.Now().Add(time.Duration(r.def.Settings.AckTimeout)).UnixMilli()
	m.holds, m.last, r.dirty = m.holds+1, r.Deliveries, true

	f.Delivery, f.Attempt = deliveryOf(j), j.Attempt
	if m.id == webhookID {
		r.hook.next = &hookCall{job: j, body: f.Body()}
	} else {
		r.queueFrame(m, f)
	}
}

func deliveryOf(j *job) string { return fmt.Sprintf("%s.%d", j.Member, j.Delivery) }

func (r *runner) queueFrame(m *member, f frame.Fields) {
	r.outgoing[m.node] = append(r.outgoing[m.node], parcel{m.id, f.Body()})
}
