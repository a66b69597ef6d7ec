// Package group runs competing consumers on any channel.
//
// A group is a reader of the log with a stored position and a stored list of the
// events that it has taken and that are not yet settled. One node, which holds
// the role, runs all groups (runner.go). Members are on any node (member.go).
// A delivery is on disk before it is sent, so a successor neither forgets an
// attempt nor gives a member's event to another within its timeout.
package group

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Deps are what groups need of the rest of the gateway.
type Deps struct {
	Node     *cluster.Node
	State    *natsstore.Mirror
	Progress *natsstore.Bucket
	Log      *eventlog.Log
	Hub      *fanout.Hub
	Views    *projection.Maker
	Reporter *syschannel.Reporter
	Logger   *slog.Logger

	Parse func(string) (pubsub.Channel, error)
	// Transformer returns a channel's default one.
	Transformer func(pubsub.Channel) string
}

// A Service is all groups, as one node sees them.
type Service struct {
	Deps
	table   *natsstore.Table[definition]
	roster  *cluster.Roster[seat] // by the group's ID
	changed coalesce.Signal

	members sync.Map // id → *Member, of this node
	runners sync.Map // the group's ID → *runner, while this node holds the role

	mu       sync.RWMutex
	channels event.Router[int] // how many groups each has
}

// New returns the service.
func New(deps Deps) *Service {
	s := &Service{Deps: deps}
	s.roster = cluster.NewRoster(deps.Node, "member", func(e *cluster.Entry[seat], _ bool) { s.wake(e.Topic) })
	s.table = natsstore.NewTable(deps.State, "group", s.apply)
	return s
}

func (s *Service) wake(id string) {
	if r, ok := s.runners.Load(id); ok {
		r.(*runner).kick.Send()
	}
}

func (s *Service) apply(old, now *definition) {
	if c, err := s.Parse(cmp.Or(now, old).Channel); err == nil && (old == nil || now == nil) {
		s.mu.Lock()
		switch n, _ := s.channels.Get(c); {
		case now != nil:
			s.channels.Set(c, n+1)
		case n > 1:
			s.channels.Set(c, n-1)
		default:
			s.channels.Delete(c)
		}
		s.mu.Unlock()
	}
	if old != nil && (now == nil || now.ID != old.ID || now.Settings.Webhook != nil) {
		s.dismiss(old.ID)
	}
	s.wake(cmp.Or(now, old).ID)
	s.changed.Broadcast()
}

// Channels counts the groups of each channel or pattern that has some.
func (s *Service) Channels() map[pubsub.Channel]int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Collect(s.channels.All())
}

// Wants reports whether a group is on a channel or on a pattern over it.
func (s *Service) Wants(c pubsub.Channel) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.channels.Matches(&event.Event{Origin: event.OriginOf(c), Channel: c.String()})
}

// find returns a group, or nil.
func (s *Service) find(ctx context.Context, c pubsub.Channel, name string) (*definition, error) {
	if name == "" || len(name) > maxName || !utf8.ValidString(name) {
		return nil, pubsub.Errorf(pubsub.BadRequest, "a group's name is text of 1 to %d bytes", maxName)
	}
	err := s.table.Sync(ctx)
	d, _ := s.table.Get(c.String(), name)
	return d, err
}

func (s *Service) mustFind(ctx context.Context, c pubsub.Channel, name string) (*definition, error) {
	d, err := s.find(ctx, c, name)
	if d == nil && err == nil {
		err = pubsub.Errorf(pubsub.NotFound, "%s has no group %q; a PUT or a first member makes it", c, name)
	}
	return d, err
}

// create makes a group, unless another node just did. It gets the events from now on.
func (s *Service) create(ctx context.Context, c pubsub.Channel, name string, settings Settings, plan projection.Plan) (*definition, error) {
	if len(s.table.All()) >= maxGroups {
		return nil, pubsub.Errorf(pubsub.RateLimited, "a gateway may have %d groups; delete some", maxGroups)
	}
	start, err := s.Log.End(ctx)
	if err != nil {
		return nil, err
	}
	d := definition{ID: rand.Text(), Channel: c.String(), Name: name, Start: start, Settings: settings, Plan: plan}
	if err := s.table.Create(ctx, d, d.Channel, name); err != nil {
		return nil, err
	}
	return s.mustFind(ctx, c, name)
}

// Put makes a group or replaces its settings. Plan is that of the settings'
// filter. A webhook that is given without its secret keeps the one that it has.
func (s *Service) Put(ctx context.Context, c pubsub.Channel, name string, settings Settings, plan projection.Plan) error {
	d, err := s.find(ctx, c, name)
	if err != nil {
		return err
	}
	if hook := settings.Webhook; hook != nil && hook.Secret == "" && d != nil && d.Settings.Webhook != nil {
		if hook.Secret = d.Settings.Webhook.Secret; hook.URL == d.Settings.public().Webhook.URL {
			hook.URL = d.Settings.Webhook.URL
		}
	}
	if err := settings.complete(); err != nil {
		return err
	}
	if d == nil {
		if d, err = s.create(ctx, c, name, settings, plan); err != nil {
			return err
		}
	}
	changed := *d
	changed.Settings, changed.Plan = settings, plan
	return s.table.Put(ctx, changed, d.Channel, name)
}

// Delete removes a group, and ends its members' subscriptions.
func (s *Service) Delete(ctx context.Context, c pubsub.Channel, name string) error {
	if _, err := s.mustFind(ctx, c, name); err != nil {
		return err
	}
	return s.table.Delete(ctx, c.String(), name)
}

// Names returns the names of a channel's groups, sorted.
func (s *Service) Names(ctx context.Context, c pubsub.Channel) ([]string, error) {
	err := s.table.Sync(ctx)
	var names []string
	for _, d := range s.table.All() {
		if d.Channel == c.String() {
			names = append(names, d.Name)
		}
	}
	slices.Sort(names)
	return names, err
}

// Status returns a group's settings and counts.
func (s *Service) Status(ctx context.Context, c pubsub.Channel, name string) (Status, error) {
	d, err := s.mustFind(ctx, c, name)
	if err != nil {
		return Status{}, err
	}
	counts, err := countMethod.CallPatiently(ctx, s.Node.Conn, role, 30*time.Second, d.ID)
	return Status{Channel: d.Channel, Name: d.Name, Settings: d.Settings.public(), Counts: counts}, err
}

// RunningHere returns the status of the groups that this node runs.
func (s *Service) RunningHere(ctx context.Context) []Status {
	var all []Status
	for _, d := range s.table.All() {
		if r, ok := s.runners.Load(d.ID); ok {
			if counts, err := r.(*runner).count(ctx); err == nil {
				all = append(all, Status{Channel: d.Channel, Name: d.Name, Counts: counts})
			}
		}
	}
	return all
}

// Redrive offers a group's dead letters again, and returns how many there are.
func (s *Service) Redrive(ctx context.Context, c pubsub.Channel, name string) (int, error) {
	d, err := s.mustFind(ctx, c, name)
	if err != nil {
		return 0, err
	}
	return redriveMethod.CallPatiently(ctx, s.Node.Conn, role, 30*time.Second, d.ID)
}
