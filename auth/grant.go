package auth

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Right is something that a grant allows on its channels.
type Right string

// The rights.
const (
	Subscribe Right = "subscribe"
	Publish   Right = "publish"
	Presence  Right = "presence"
	Consume   Right = "consume"
	Request   Right = "request"
	Respond   Right = "respond"
)

var rights = []Right{Subscribe, Publish, Presence, Consume, Request, Respond}

// A Grant is one entry of a token's "grants" claim.
type Grant struct {
	// Channel is exact, or ends in * for a prefix. It never spans adapters or namespaces.
	Channel string  `json:"channel" yaml:"channel"`
	Allow   []Right `json:"allow" yaml:"allow"`
	// Filter and Columns, unless nil, bound what the holder is sent.
	Filter  json.RawMessage `json:"filter,omitempty" yaml:"filter"`
	Columns []string        `json:"columns,omitzero" yaml:"columns"`
}

// grant is a Grant with its channel taken apart.
type grant struct {
	Grant
	origin string
	name   string // or the prefix, without its *
	prefix bool
}

func (g Grant) parse(adapters []string) (grant, error) {
	if g.Allow == nil {
		return grant{}, errors.New(`it has no "allow"; list its rights, such as ["subscribe"]`)
	}
	for _, right := range g.Allow {
		if !slices.Contains(rights, right) {
			return grant{}, fmt.Errorf("there is no right %.40q; there are %q", right, rights)
		}
	}
	f, err := filter.Parse(g.Filter, filter.Trusted)
	if err != nil {
		return grant{}, err
	}
	if f == nil {
		g.Filter = nil
	}
	parsed := grant{Grant: g}
	if head, name, ok := strings.Cut(g.Channel, ":"); ok && strings.HasSuffix(name, "*") {
		// On a broker a prefix need not be a channel itself, as rabbitmq:* is not.
		if c, ok := someBrokerChannel(head, adapters); ok {
			parsed.origin, parsed.name, parsed.prefix = event.OriginOf(c), strings.TrimSuffix(name, "*"), true
			return parsed, nil
		}
	}
	c, err := pubsub.ParseChannel(g.Channel, adapters...)
	if err != nil {
		return grant{}, err
	}
	parsed.origin = event.OriginOf(c)
	if parsed.name, parsed.prefix = event.Prefix(c); !parsed.prefix {
		parsed.name = c.Name()
	}
	return parsed, nil
}

func someBrokerChannel(head string, adapters []string) (pubsub.Channel, bool) {
	for _, name := range []string{"block", "exchange/key"} {
		if c, err := pubsub.ParseChannel(head+":"+name, adapters...); err == nil {
			return c, event.IsBroker(c)
		}
	}
	return pubsub.Channel{}, false
}

// covers reports whether every channel that c can receive from is the grant's.
func (g *grant) covers(origin string, c pubsub.Channel) bool {
	if !g.prefix {
		_, wide := event.Prefix(c)
		return g.origin == origin && g.name == c.Name() && !wide
	}
	prefix, _ := c.Prefix()
	return g.origin == origin && strings.HasPrefix(prefix, g.name)
}

// length orders grants that cover one channel. An exact one beats a prefix of the same text.
func (g *grant) length() int {
	if g.prefix {
		return 2 * len(g.name)
	}
	return 2*len(g.name) + 1
}

// sameSight reports whether two grants let their holders see the same of an event.
func (g Grant) sameSight(other Grant) bool {
	return bytes.Equal(g.Filter, other.Filter) && (g.Columns == nil) == (other.Columns == nil) && slices.Equal(g.Columns, other.Columns)
}
