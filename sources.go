package ratatosk

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/cdc"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/icon"
	"github.com/ratatosk-gateway/ratatosk/pubsub/postgres"
	"github.com/ratatosk-gateway/ratatosk/pubsub/rabbitmq"
	"github.com/ratatosk-gateway/ratatosk/pubsub/redis"
)

// A configured source is a broker or a database, made but not yet connected.
type configured struct {
	Source
	adapter, namespace string

	broker   pubsub.Adapter
	database *cdc.Source
}

func (s configured) name() string { return s.adapter + "." + s.namespace }

func (s configured) retry() backoff.Policy {
	p := backoff.Default
	p.Slots = cmp.Or(s.SlotSize, p.Slots)
	if s.MaxRetries != nil {
		p.Doublings = *s.MaxRetries
	}
	return p
}

func (s configured) check() error {
	switch p := s.retry(); {
	case !word.MatchString(s.namespace):
		return errors.New("a namespace must be letters, digits, _ or -")
	case p.Doublings < 0 || p.Doublings > 12:
		return errors.New("max_retries is how often the wait doubles, from 0 to 12; retries never stop")
	case p.Slots < 1 || p.Slots > 1e6:
		return errors.New("slot_size must be from 1 to 1,000,000")
	case min(s.PublisherConnections, s.SubscriberConnections) < 0 || max(s.PublisherConnections, s.SubscriberConnections) > 1000:
		return errors.New("publisher_connections and subscriber_connections must be from 1 to 1,000")
	}
	return nil
}

type sources []configured

// makeSources makes every source of a configuration. A table change may have maxEvent bytes.
func makeSources(cfg *Config, maxEvent int) (all sources, err error) {
	add := func(s configured, made error) {
		if made == nil {
			all = append(all, s)
		}
		if s.URL == "" && cfg.Adapters[s.adapter] == nil && cfg.Adapters[s.name()] == nil {
			made = errors.New("it has no url")
		}
		if problem := cmp.Or(s.check(), made); problem != nil && err == nil {
			err = fmt.Errorf("source %s: %w", s.name(), problem)
		}
	}
	broker := func(adapter, namespace string, s Source) func(pubsub.Adapter, error) {
		return func(a pubsub.Adapter, err error) {
			add(configured{Source: s, adapter: adapter, namespace: namespace, broker: a}, err)
		}
	}
	for namespace, s := range cfg.Postgres {
		broker("postgres", namespace, s.Source)(postgres.New(postgres.Config{URL: s.URL, PublisherConnections: s.PublisherConnections}))
		if len(s.Tables) > 0 || s.Publication != "" {
			db, err := cdc.New(namespace, s.cdc(), maxEvent, cfg.Logger)
			add(configured{Source: s.Source, adapter: "cdc", namespace: namespace, database: db}, err)
		}
	}
	for namespace, s := range cfg.Redis {
		broker("redis", namespace, s)(redis.New(redis.Config{URL: s.URL, PublisherConnections: s.PublisherConnections}))
	}
	for namespace, s := range cfg.RabbitMQ {
		broker("rabbitmq", namespace, s.Source)(rabbitmq.New(rabbitmq.Config{URL: s.URL, PublisherConnections: s.PublisherConnections, Heartbeat: s.Heartbeat}))
	}
	for namespace, s := range cfg.ICON {
		broker("icon", namespace, s)(icon.New(icon.Config{URL: s.URL}))
	}
	for prefix, a := range cfg.Adapters {
		adapter, namespace, _ := strings.Cut(prefix, ".")
		broker(adapter, cmp.Or(namespace, "default"), Source{})(a, checkAdapterName(adapter))
	}
	if err != nil {
		all.close()
		return nil, err
	}
	slices.SortFunc(all, func(a, b configured) int { return cmp.Compare(a.name(), b.name()) })
	return all, nil
}

func (p Postgres) cdc() cdc.Config {
	return cdc.Config{URL: p.URL, Tables: p.Tables, Publication: p.Publication, Slot: p.Slot, TemporarySlot: p.TemporarySlot, MaxLag: int64(p.MaxLag)}
}

func checkAdapterName(name string) error {
	// A built-in adapter parses as itself, or refuses the name; a reserved word is an unknown adapter.
	c, err := pubsub.ParseChannel(name + ":x")
	builtIn := err == nil && c.Name() != name+":x" || pubsub.CodeOf(err) == pubsub.InvalidChannel
	if builtIn || !word.MatchString(name) || name != strings.ToLower(name) {
		return errors.New("a custom adapter's name must be lower-case letters, digits, _ or -, and not a built-in one's")
	}
	return nil
}

// customAdapters returns the prefixes that name a custom adapter.
func (c *Config) customAdapters() []string {
	var names []string
	for prefix := range c.Adapters {
		adapter, _, _ := strings.Cut(prefix, ".")
		names = append(names, adapter)
	}
	return names
}

func (all sources) close() {
	for _, s := range all {
		if s.database != nil {
			s.database.Close()
		} else {
			_ = s.broker.Close() // Nothing more is asked of it.
		}
	}
}
