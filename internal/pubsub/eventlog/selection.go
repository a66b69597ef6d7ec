package eventlog

import (
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A reader of more lanes than this reads its whole origin: one request beats many.
const mostLanesRead = 8

// A Selection is the channels and patterns that a read wants.
type Selection struct {
	channels event.Router[struct{}]
	lanes    []lane
	tags     []tag // sorted; nil if there is a pattern, which has no tag
	sieve    [4]uint64
}

// Select returns a selection.
func Select(channels ...pubsub.Channel) *Selection {
	s := &Selection{tags: []tag{tagOf("")}} // Marks on a whole origin have no channel.
	pattern := false
	for _, c := range channels {
		s.channels.Set(c, struct{}{})
		s.lanes, s.tags = append(s.lanes, laneFor(c)), append(s.tags, tagOf(c.String()))
		_, prefix := event.Prefix(c)
		pattern = pattern || prefix
	}
	slices.Sort(s.tags)
	for _, t := range s.tags {
		s.sieve[t>>6&3] |= 1 << (t & 63)
	}
	if pattern {
		s.tags = nil
	}
	return s
}

// mayWant is a quick test that errs towards yes.
func (s *Selection) mayWant(t tag) bool {
	if s.tags == nil {
		return true
	}
	if s.sieve[t>>6&3]&(1<<(t&63)) == 0 {
		return false
	}
	_, found := slices.BinarySearch(s.tags, t)
	return found
}

// storedLanes returns every lane that may hold a selected event.
func (s *Selection) storedLanes() []lane {
	lanes := slices.Clone(s.lanes)
	for _, ln := range s.lanes {
		lanes = append(lanes, mixedLane(ln.origin()))
	}
	slices.Sort(lanes)
	return fold(slices.Compact(lanes), mostLanesRead)
}
