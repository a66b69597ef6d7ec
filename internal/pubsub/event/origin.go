package event

import (
	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// An origin is a channel's adapter and namespace, joined by a dot. These two have no other namespace.
const (
	Local  = channelname.Local + "." + channelname.DefaultNamespace
	System = channelname.System + "." + channelname.DefaultNamespace
)

// OriginOf returns a channel's origin.
func OriginOf(c pubsub.Channel) string {
	if c.Adapter() == channelname.Local {
		return Local // This saves an allocation for most channels.
	}
	return c.Adapter() + "." + c.Namespace()
}

// TraitsOf returns the traits of a channel's adapter.
func TraitsOf(c pubsub.Channel) *channelname.Traits { return channelname.Of(c.Adapter()) }

// IsBroker reports whether a channel's messages come through a [pubsub.Adapter].
func IsBroker(c pubsub.Channel) bool { return TraitsOf(c).Kind == channelname.Broker }

// IsTable reports whether a channel carries the changes of a table, or of several.
func IsTable(c pubsub.Channel) bool { return TraitsOf(c).Kind == channelname.Table }

// Prefix returns the prefix of a pattern that the gateway matches itself. It reports
// false for a broker's pattern: the broker does the matching, and the log sees one channel.
func Prefix(c pubsub.Channel) (prefix string, pattern bool) {
	if IsBroker(c) {
		return "", false
	}
	return c.Prefix()
}
