package channeldef

import (
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// CheckLoop refuses an entry whose forwards could bring an event back to it. A prefix
// counts even where a longer definition overrides it, because that one may be removed.
func (c *Catalog) CheckLoop(entry *Entry) error {
	others := slices.DeleteFunc(c.All(), func(e *Entry) bool { return len(e.Routes) == 0 || e.Channel == entry.Channel })
	seen := map[*Entry]bool{}
	var search func(from *Entry, trail []string) []string
	search = func(from *Entry, trail []string) []string {
		for _, target := range c.targets(from) {
			trail := append(slices.Clip(trail), target.String())
			if receives(entry.Channel, target) {
				return trail
			}
			for _, next := range others {
				if !seen[next] && receives(next.Channel, target) {
					seen[next] = true
					if loop := search(next, trail); loop != nil {
						return loop
					}
				}
			}
		}
		return nil
	}
	if loop := search(entry, []string{entry.Channel.String()}); loop != nil {
		return pubsub.Errorf(pubsub.BadRequest, "these forwards make a loop: %s; leave one out", strings.Join(loop, " → "))
	}
	return nil
}

// targets returns the channels that an entry's events are copied to.
func (c *Catalog) targets(e *Entry) []pubsub.Channel {
	var parsed []pubsub.Channel
	for _, route := range e.Routes {
		if target, err := c.Parse(route.Target); err == nil {
			parsed = append(parsed, target)
		}
	}
	return parsed
}

// receives reports whether a subscription would get what is published to target.
func receives(subscription, target pubsub.Channel) bool {
	if event.OriginOf(subscription) != event.OriginOf(target) {
		return false
	}
	prefix, pattern := subscription.Prefix()
	if !pattern || !strings.HasPrefix(target.Name(), prefix) {
		return subscription == target
	}
	mayMatch := event.TraitsOf(subscription).MayMatch
	return mayMatch == nil || mayMatch(subscription.Name(), target.Name())
}
