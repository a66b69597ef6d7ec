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

// A member is a membership, together with what the runner knows about it.
type member struct {
	membership
	id, node   string
	projection *projection.Projection
	holds      int
	last       uint64 // its latest delivery
}

func (m *member) full() bool { return m.holds >= cmp.Or(m.Prefetch, defaultPrefetch) }

// refresh brings the settings and the members up to date.
func (r *runner) refresh() error {
	if err := r.refreshSettings(); err != nil {
		return err
	}
	present := r.presentMembers()
	for i, m := range present {
		if known := r.member(m.id); known != nil && known.Plan.Transformer == m.Plan.Transformer {
			present[i] = known
			continue
		}
		p, err := r.projectionFor(m.Plan)
		if err != nil {
			return err
		}
		m.projection = p
	}
	slices.SortFunc(present, byRank)
	r.members = present
	return nil
}

func (r *runner) refreshSettings() error {
	latest := r.latestDefinition()
	if latest == nil {
		latest = r.def // The group has been deleted, and this runner is about to be stopped.
	}
	if latest == r.def && r.filter != nil {
		return nil
	}
	p, err := r.Projections.New(r.channel, latest.Plan)
	if err != nil {
		return err
	}
	r.def = latest
	r.filter = p
	r.members = nil // Their projections hold the old filter.
	r.hook.abandon()
	return nil
}

// latestDefinition returns nil if the group has been deleted.
func (r *runner) latestDefinition() *definition {
	if d, _ := r.table.Get(r.def.Channel, r.def.Name); d != nil && d.ID == r.def.ID {
		return d
	}
	return nil
}

func (r *runner) presentMembers() (present []*member) {
	if r.def.Settings.Webhook != nil {
		plan := projection.Plan{Transformer: r.Transformer(r.channel)}
		return []*member{{id: webhookID, membership: membership{Prefetch: 1, Plan: plan}}}
	}
	for _, e := range r.roster.On(r.def.ID) {
		present = append(present, &member{membership: e.Value, id: e.ID, node: e.Node})
	}
	return present
}

// byRank puts the members who asked for the front first, with the latest of them at the very front.
// The other members follow in the order in which they joined.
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

// projectionFor makes a member's projection. On a table it includes the group's filter,
// because there a filter also turns updates into inserts and deletes.
func (r *runner) projectionFor(plan projection.Plan) (*projection.Projection, error) {
	if event.IsTable(r.channel) {
		own, err1 := filter.Parse(plan.Filter, filter.Trusted)
		shared, err2 := filter.Parse(r.def.Plan.Filter, filter.Trusted)
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		plan.Filter = filter.And(own, shared).JSON() // The group's own projection has checked its columns' kinds.
		plan = plan.WithTypesOf(r.def.Plan)
	}
	return r.Projections.New(r.channel, plan)
}

func (r *runner) member(id string) *member {
	if i := slices.IndexFunc(r.members, func(m *member) bool { return m.id == id }); i >= 0 {
		return r.members[i]
	}
	return nil
}

// waitsFor reports whether the members after m must wait while m is full. In an
// ordered group they must, unless m gave a prefetch, and so said how much is enough for it.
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
	willing := false
	declined := false
	for _, m := range r.members {
		verdict := m.projection.Judge(j.event)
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

// offer gives a job that nobody holds to a member, or makes it a dead letter, or leaves it waiting.
func (r *runner) offer(j *job) {
	m, allDeclined := r.choose(j)
	if allDeclined {
		r.deadLetter(j, cmp.Or(j.why, "every member declined it"))
	}
	if m == nil {
		return
	}
	f, verdict := m.projection.Fields(j.event)
	if verdict != projection.Show { // Its transformer failed, which has been reported.
		r.finish(j)
		return
	}
	r.Deliveries++
	j.Attempt++
	j.Member = m.id
	j.Delivery = r.Deliveries
	j.Deadline = time.Now().Add(time.Duration(r.def.Settings.AckTimeout)).UnixMilli()
	m.holds++
	m.last = r.Deliveries
	f.Delivery = deliveryOf(j)
	f.Attempt = j.Attempt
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
