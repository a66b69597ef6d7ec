package eventlog

import (
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A lane is the end of an entry's subject: adapter.namespace.N. Channels are
// hashed onto a bounded number of lanes, so that a reader or a node can ask
// JetStream for little more than what it wants. The hash is part of the stored format.
//
// An entry that holds several lanes' events goes on its origin's mixed lane. All
// table changes do, to keep their commit order in few entries. So does a group
// commit in an embedded store, where each further entry would cost an fsync.
type lane string

const (
	lanesPerOrigin = 1024

	mixedToken = ".mixed"
	everyToken = ".*"
)

func laneOf(origin, channel string) lane {
	hash := xxhash.Sum64String(channel)
	switch {
	case channel == "" || strings.HasPrefix(origin, "cdc."):
		return mixedLane(origin)
	case ownLanes(origin):
		return lane(origin + "." + strconv.FormatUint(hash, 36))
	}
	return lane(origin + "." + strconv.FormatUint(hash%lanesPerOrigin, 10))
}

// ownLanes reports whether each channel of an origin has a lane to itself. A lane
// holds one checkpoint, so that is so for every broker that may replay: all but these.
func ownLanes(origin string) bool {
	switch adapter, _, _ := strings.Cut(origin, "."); adapter {
	case "local", "system", "cdc", "postgres", "redis", "rabbitmq":
		return false
	}
	return true
}

// Replays reports whether a broker's channel can have a checkpoint.
func Replays(c pubsub.Channel) bool { return ownLanes(event.OriginOf(c)) }

// laneFor returns the lane, or the wildcard, that holds a channel's unmixed entries.
func laneFor(c pubsub.Channel) lane {
	if _, prefix := event.Prefix(c); prefix && !event.IsTable(c) {
		return everyLane(event.OriginOf(c))
	}
	return laneOf(event.OriginOf(c), c.String())
}

func mixedLane(origin string) lane { return lane(origin + mixedToken) }
func everyLane(origin string) lane { return lane(origin + everyToken) }

func (l lane) origin() string { return string(l[:strings.LastIndexByte(string(l), '.')]) }
func (l lane) mixed() bool    { return strings.HasSuffix(string(l), mixedToken) }

func (l *Log) subject(ln lane) string { return l.conn.Subject("log." + string(ln)) }

// laneAt returns the lane of a subject under prefix.kind.
func laneAt(subject string) lane {
	_, rest, _ := strings.Cut(subject, ".")
	_, rest, _ = strings.Cut(rest, ".")
	return lane(rest)
}

// fold replaces an origin's lanes by its wildcard where that is among them, or
// where they are more than most. What it returns does not overlap.
func fold(lanes []lane, most int) []lane {
	counts := map[string]int{}
	for _, ln := range lanes {
		if counts[ln.origin()]++; strings.HasSuffix(string(ln), everyToken) {
			counts[ln.origin()] += most
		}
	}
	folded := make([]lane, len(lanes))
	for i, ln := range lanes {
		if folded[i] = ln; counts[ln.origin()] > most {
			folded[i] = everyLane(ln.origin())
		}
	}
	slices.Sort(folded)
	return slices.Compact(folded)
}

// A tag is a short hash of a channel, by which a scan in memory passes over other channels' events.
type tag = uint32

func tagOf(channel string) tag { return tag(xxhash.Sum64String(channel) >> 32) }

func appendTags(tags []tag, events []*event.Event) []tag {
	var t tag
	for i, e := range events {
		if i == 0 || e.Channel != events[i-1].Channel {
			t = tagOf(e.Channel)
		}
		tags = append(tags, t)
	}
	return tags
}
