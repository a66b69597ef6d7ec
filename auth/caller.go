package auth

import (
	"slices"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Caller is whoever presented a credential, or none. It does not change.
type Caller struct {
	// Admin is set for an API key, and for everybody on an open gateway.
	Admin bool

	// These are a token's sub, jti, iat and exp. Expires is zero for all other callers.
	Subject, TokenID  string
	IssuedAt, Expires time.Time

	grants []grant
	public *Caller // what it could do by leaving its token out
}

// Permit returns the grant under which the caller has a right on a channel, or
// on all of a pattern. The grant's filter and columns must then be applied.
func (c *Caller) Permit(channel pubsub.Channel, right Right) (Grant, error) {
	if c.Admin {
		return Grant{}, nil
	}
	g, err := c.permit(channel, right)
	if err != nil && c.public != nil {
		if public, refused := c.public.permit(channel, right); refused == nil {
			return public, nil
		}
	}
	return g, err
}

func (c *Caller) permit(channel pubsub.Channel, right Right) (Grant, error) {
	origin := event.OriginOf(channel)
	winner := c.longest(right, func(g *grant) bool { return g.covers(origin, channel) })
	switch {
	case winner == nil:
		return Grant{}, pubsub.Errorf(pubsub.Forbidden, "no grant covers %s; the token needs one that allows %q there", channel, right)
	case !slices.Contains(winner.Allow, right):
		return Grant{}, pubsub.Errorf(pubsub.Forbidden, "the longest grant that covers %s, %.100q, does not allow %q", channel, winner.Channel, right)
	}
	if prefix, pattern := channel.Prefix(); pattern {
		if inner := c.stricterWithin(winner, prefix, right); inner != nil {
			return Grant{}, pubsub.Errorf(pubsub.Forbidden, "%s takes in %.100q, whose own grant allows less; subscribe to the channels one by one", channel, inner.Channel)
		}
	}
	return winner.Grant, nil
}

// longest returns the longest grant that passes a test. Of equals, the first with the right wins.
func (c *Caller) longest(right Right, test func(*grant) bool) (best *grant) {
	for i := range c.grants {
		g := &c.grants[i]
		if test(g) && (best == nil || g.length() > best.length() || g.length() == best.length() && !slices.Contains(best.Allow, right)) {
			best = g
		}
	}
	return best
}

// stricterWithin finds a grant that beats outer on some channel with the prefix, and allows less.
func (c *Caller) stricterWithin(outer *grant, prefix string, right Right) *grant {
	for i := range c.grants {
		g := &c.grants[i]
		if g.origin != outer.origin || g.length() <= outer.length() || !strings.HasPrefix(g.name, prefix) {
			continue
		}
		g = c.longest(right, func(other *grant) bool {
			return other.origin == g.origin && other.name == g.name && other.prefix == g.prefix
		})
		if !slices.Contains(g.Allow, right) || !g.sameSight(outer.Grant) && !g.sameSight(Grant{}) {
			return g
		}
	}
	return nil
}
