package group

import (
	"cmp"
	"encoding/json"
	"net/url"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The strategies.
const (
	Balanced = "balanced"
	Ordered  = "ordered"
)

const (
	maxName         = 255
	maxGroups       = 10_000
	defaultPrefetch = 16
	maxPrefetch     = 1000
	shortestSecret  = 16
)

// Settings are what an operator can set on a group.
type Settings struct {
	Strategy    string          `json:"strategy"`
	AckTimeout  jsonx.Duration  `json:"ack_timeout"`
	MaxAttempts int             `json:"max_attempts"`
	Filter      json.RawMessage `json:"filter,omitempty"`
	Webhook     *Webhook        `json:"webhook,omitempty"`
}

// A Webhook makes the gateway the group's only member.
type Webhook struct {
	URL    string `json:"url"`
	Secret string `json:"secret,omitempty"`
}

func (s *Settings) fillDefaults() {
	s.Strategy = cmp.Or(s.Strategy, Balanced)
	s.AckTimeout = cmp.Or(s.AckTimeout, jsonx.Duration(30*time.Second))
	s.MaxAttempts = cmp.Or(s.MaxAttempts, 5)
}

func (s *Settings) check() error {
	switch {
	case s.Strategy != Balanced && s.Strategy != Ordered:
		return pubsub.Errorf(pubsub.BadRequest, "there is no strategy %.40q; there are %s and %s", s.Strategy, Balanced, Ordered)
	case s.MaxAttempts < 1:
		return pubsub.Errorf(pubsub.BadRequest, "max_attempts must be 1 or more")
	case s.Webhook == nil:
		return nil
	}
	if u, err := url.Parse(s.Webhook.URL); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return pubsub.Errorf(pubsub.BadRequest, "a webhook's url must start with https:// or http://")
	}
	if len(s.Webhook.key()) < shortestSecret {
		return pubsub.Errorf(pubsub.BadRequest, "a webhook's secret must be whsec_ and %d or more bytes in base64, such as `openssl rand -base64 32` prints", shortestSecret)
	}
	return nil
}

// keepSecrets lets an operator send back the settings that the API returned, which have no secrets.
func (w *Webhook) keepSecrets(old Settings) {
	if w == nil || w.Secret != "" || old.Webhook == nil {
		return
	}
	w.Secret = old.Webhook.Secret
	if w.URL == old.public().Webhook.URL {
		w.URL = old.Webhook.URL // It may hold a password.
	}
}

// public returns the settings without their secrets.
func (s Settings) public() Settings {
	if s.Webhook != nil {
		u, _ := url.Parse(s.Webhook.URL) // It was checked.
		s.Webhook = &Webhook{URL: u.Redacted()}
	}
	return s
}

// A definition is a group as it is stored.
type definition struct {
	// ID differs from that of an earlier group with this name.
	ID       string          `json:"id"`
	Channel  string          `json:"channel"`
	Name     string          `json:"name"`
	Start    event.Position  `json:"start"`
	Settings Settings        `json:"settings"`
	Plan     projection.Plan `json:"plan"` // of its filter
}

// Status is a group's settings, and how it is doing.
type Status struct {
	Channel string `json:"channel"`
	Name    string `json:"name"`
	Settings
	Counts
}

// Counts say how a group is doing.
type Counts struct {
	Members int `json:"members"`
	// Backlog counts the events that are not yet settled. Pending counts those of them that a member holds.
	Backlog int `json:"backlog"`
	Pending int `json:"pending"`
	tally
	// Error is why the webhook's last attempt failed, until one works.
	Error string `json:"error,omitempty"`
}

// A tally counts since the group was made.
type tally struct {
	Acknowledged int `json:"acknowledged"`
	DeadLetters  int `json:"dead_letters"` // not yet redriven
	Rejected     int `json:"rejected"`
	Gaps         int `json:"gaps"`
}
