package group

import (
	"context"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Every node serves this, at its id.
const deliverMethod cluster.Method[[]parcel, struct{}] = "group-deliver"

// A parcel is a frame for a member.
type parcel struct {
	Member string
	Frame  json.RawMessage
}

// A Verb is how a member settles a delivery.
type Verb string

// The verbs.
const (
	Ack    Verb = "ack"
	Nack   Verb = "nack"
	Reject Verb = "reject"
)

type settlement struct {
	Group, Delivery string
	Verb            Verb
	Reason          string
}

// A membership is a member's entry in the roster, from which its group's runner learns of it.
type membership struct {
	Prefetch int             `json:"prefetch,omitempty"` // 0 if it gave none
	Front    bool            `json:"front,omitempty"`
	Joined   time.Time       `json:"joined"`
	Plan     projection.Plan `json:"plan"`
}

// A Joining is what a member brings.
type Joining struct {
	Prefetch int
	Front    bool
	Plan     projection.Plan
	// Send takes the member's frames, and Dismissed says that the group was deleted or given to a webhook. Neither may block.
	Send      func(*frame.Frame)
	Dismissed func()
}

// A Member is one subscription of this node in a group.
type Member struct {
	service   *Service
	id, group string
	joining   Joining

	mu      sync.Mutex
	started bool
	early   []*frame.Frame // what came before Start; its prefetch bounds that
}

// Join adds a member, and makes the group if there is none. Its frames wait until Start is called.
func (s *Service) Join(ctx context.Context, c pubsub.Channel, name string, j Joining) (*Member, error) {
	if j.Prefetch < 0 || j.Prefetch > maxPrefetch {
		return nil, pubsub.Errorf(pubsub.BadRequest, "prefetch must be from 1 to %d", maxPrefetch)
	}
	d, err := s.find(ctx, c, name)
	if d == nil && err == nil {
		var defaults Settings
		defaults.fillDefaults()
		d, err = s.create(ctx, c, name, defaults, projection.Plan{})
	}
	if err != nil {
		return nil, err
	}
	if d.Settings.Webhook != nil {
		return nil, pubsub.Errorf(pubsub.Forbidden, "the group %q delivers to a webhook, and takes no other member", name)
	}
	m := &Member{service: s, id: s.roster.NewID(), group: d.ID, joining: j}
	s.members.Store(m.id, m)
	if err := s.roster.Add(ctx, m.id, d.ID, membership{j.Prefetch, j.Front, time.Now(), j.Plan}); err != nil {
		m.Leave()
		return nil, err
	}
	return m, nil
}

// Start lets the member's frames through.
func (m *Member) Start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, f := range m.early {
		m.joining.Send(f)
	}
	m.started = true
	m.early = nil
}

// Leave removes the member. What it holds goes to the others.
func (m *Member) Leave() {
	m.service.members.Delete(m.id)
	m.service.roster.Remove(m.id)
}

// Owns reports whether a delivery was made to this member.
func (m *Member) Owns(delivery string) bool { return strings.HasPrefix(delivery, m.id+".") }

// Settle passes the member's answer to the group's runner. After an error the event is delivered again.
func (m *Member) Settle(ctx context.Context, delivery string, verb Verb, reason string) error {
	s := m.service
	reason = strings.ToValidUTF8(reason[:min(len(reason), 1000)], "")
	_, err := settleMethod.CallLeader(ctx, s.Node, role, 2*time.Second, settlement{m.group, delivery, verb, reason})
	return err
}

func (s *Service) deliver(_ context.Context, parcels []parcel) (struct{}, error) {
	for _, p := range parcels {
		// A member that is not here has left, and its runner is about to find that out.
		if m, ok := s.members.Load(p.Member); ok {
			m.(*Member).send(&frame.Frame{Body: p.Frame})
		}
	}
	return struct{}{}, nil
}

func (m *Member) send(f *frame.Frame) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.started {
		m.joining.Send(f)
	} else {
		m.early = append(m.early, f)
	}
}

func (s *Service) dismiss(group string) {
	s.members.Range(func(_, found any) bool {
		if m := found.(*Member); m.group == group {
			m.joining.Dismissed()
		}
		return true
	})
}
