// Package presence tracks who is on a channel, across all nodes.
package presence

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	// grace is how long a member stays after its subscription, so that a reconnect shows no leave.
	grace   = 5 * time.Second
	maxMeta = 4 << 10
)

// A Member is one user on a channel, however many tabs it has.
type Member struct {
	ID   string          `json:"id"`
	Meta json.RawMessage `json:"meta"`
}

// A Tracker knows every channel's members, and tells this node's watchers of changes.
type Tracker struct {
	roster *cluster.Roster[Member]

	mu    sync.Mutex
	rooms map[string]*room
}

type room struct {
	members  map[string]*attendance
	watchers map[*watcher]struct{}
}

// An attendance is one member in one room.
type attendance struct {
	Member // as its first tab gave it
	tabs   int
}

type watcher struct{ send func(*frame.Frame) }

// New returns a tracker.
func New(node *cluster.Node) *Tracker {
	t := &Tracker{rooms: map[string]*room{}}
	t.roster = cluster.NewRoster(node, "presence", t.changed)
	return t
}

func (t *Tracker) room(channel string) *room {
	r := t.rooms[channel]
	if r == nil {
		r = &room{members: map[string]*attendance{}, watchers: map[*watcher]struct{}{}}
		t.rooms[channel] = r
	}
	return r
}

func (t *Tracker) dropIfEmpty(channel string) {
	if r := t.room(channel); len(r.members)+len(r.watchers) == 0 {
		delete(t.rooms, channel)
	}
}

func (t *Tracker) changed(e *cluster.Entry[Member], present bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.dropIfEmpty(e.Topic)
	r := t.room(e.Topic)
	s := r.members[e.Value.ID]
	switch {
	case present && s == nil:
		r.members[e.Value.ID] = &attendance{e.Value, 1}
		r.tell(encode(e.Topic, "join", "member", e.Value))
	case present:
		s.tabs++
	case s.tabs > 1:
		s.tabs--
	default:
		delete(r.members, s.ID)
		r.tell(encode(e.Topic, "leave", "member", s.Member))
	}
}

func (r *room) tell(f *frame.Frame) {
	for w := range r.watchers {
		w.send(f)
	}
}

func encode(channel, what, field string, value any) *frame.Frame {
	text, _ := jsonx.Marshal(value) // Members hold only strings and valid JSON.
	more := jsonx.Object{{Name: "event", Value: `"` + what + `"`}, {Name: field, Value: string(text)}}
	return frame.Fields{Type: frame.Presence, Channel: channel, More: more}.Encode()
}

func (r *room) list() []Member {
	members := make([]Member, 0, len(r.members))
	for _, s := range r.members {
		members = append(members, s.Member)
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.ID, b.ID) })
	return members
}

// Members returns a channel's members, sorted by id.
func (t *Tracker) Members(ctx context.Context, c pubsub.Channel) ([]Member, error) {
	if err := t.roster.Sync(ctx); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.dropIfEmpty(c.String())
	return t.room(c.String()).list(), nil
}

// Join makes a member present. It stays so until leave has been called and the grace has passed.
func (t *Tracker) Join(ctx context.Context, c pubsub.Channel, m Member) (leave func(), err error) {
	if string(m.Meta) == "true" {
		m.Meta = json.RawMessage("{}")
	}
	switch {
	case c.IsPattern():
		return nil, pubsub.Errorf(pubsub.BadRequest, "presence is on one channel, and %s is a pattern", c)
	case m.Meta[0] != '{':
		return nil, pubsub.Errorf(pubsub.BadRequest, `presence takes an object that the others will see, such as {"name":"Ann"} or {}`)
	case len(m.Meta) > maxMeta:
		return nil, pubsub.Errorf(pubsub.TooLarge, "presence may have %d bytes, and this has %d", maxMeta, len(m.Meta))
	}
	id := t.roster.NewID()
	if err := t.roster.Add(ctx, id, c.String(), m); err != nil {
		return nil, err
	}
	return func() { time.AfterFunc(grace, func() { t.roster.Remove(id) }) }, nil
}

// Watch sends a channel's members, and then each join and leave, until stop is called. Send must not block.
func (t *Tracker) Watch(c pubsub.Channel, send func(*frame.Frame)) (stop func()) {
	channel := c.String()
	w := &watcher{send}
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.room(channel)
	r.watchers[w] = struct{}{}
	send(encode(channel, "state", "members", r.list()))
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(r.watchers, w)
		t.dropIfEmpty(channel)
	}
}
