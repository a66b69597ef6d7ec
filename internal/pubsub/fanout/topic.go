package fanout

import (
	"math"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A topic is the readers of one channel or pattern. A subscription whose filter demands
// a value of some field is indexed by that value, so that an event costs only as much
// as its matching subscriptions do. Fanout.mu guards every topic.
type topic struct {
	size      int             // its subscriptions, plain and indexed
	plain     []*Subscription // each knows its slot
	indexed   map[projection.Field]*fieldIndex
	followers []*Follower
}

type fieldIndex struct {
	all   map[*Subscription]struct{}
	byKey map[string][]*Subscription
}

// A placement says where a subscription is in its topic's index.
type placement struct {
	field projection.Field
	keys  []string
}

// topic returns a channel's topic, and makes it if there is none.
func (f *Fanout) topic(c pubsub.Channel) *topic {
	t, ok := f.topics.Get(c)
	if !ok {
		t = &topic{}
		f.topics.Set(c, t)
	}
	return t
}

func (f *Fanout) addToTopic(sub *Subscription) {
	sub.inTopic = true
	sub.session.inTopics++
	f.topic(sub.channel).add(sub)
}

// removeFromTopic does nothing to a subscription that has been removed already.
func (f *Fanout) removeFromTopic(sub *Subscription) {
	if !sub.inTopic {
		return
	}
	sub.inTopic = false
	sub.session.inTopics--
	t := f.topic(sub.channel)
	t.remove(sub)
	f.leftTopic(sub.channel, t)
}

// leftTopic releases what a reader of the topic held.
func (f *Fanout) leftTopic(c pubsub.Channel, t *topic) {
	if t.size == 0 && len(t.followers) == 0 {
		f.topics.Delete(c)
	}
	f.log.Unwatch(c)
}

func (t *topic) add(sub *Subscription) {
	t.size++
	sub.place = t.choosePlace(sub)
	if sub.place == nil {
		sub.slot = len(t.plain)
		t.plain = append(t.plain, sub)
		return
	}
	if t.indexed == nil {
		t.indexed = map[projection.Field]*fieldIndex{}
	}
	index := t.indexed[sub.place.field]
	if index == nil {
		index = &fieldIndex{all: map[*Subscription]struct{}{}, byKey: map[string][]*Subscription{}}
		t.indexed[sub.place.field] = index
	}
	index.all[sub] = struct{}{}
	for _, key := range sub.place.keys {
		index.byKey[key] = append(index.byKey[key], sub)
	}
}

// choosePlace picks the equality that the fewest other subscriptions share. For the filter
// {tenant: 1, owner: 42} that is the owner. It returns nil if the filter has no equality.
func (t *topic) choosePlace(sub *Subscription) (best *placement) {
	if sub.projection == nil {
		return nil
	}
	fewest := math.MaxInt
	for field, keys := range sub.projection.Equalities() {
		sharing := len(keys)
		if index := t.indexed[field]; index != nil {
			for _, key := range keys {
				sharing += len(index.byKey[key])
			}
		}
		if sharing < fewest {
			best = &placement{field, keys}
			fewest = sharing
		}
	}
	return best
}

func (t *topic) remove(sub *Subscription) {
	t.size--
	if sub.place == nil { // The last one takes its slot.
		end := len(t.plain) - 1
		last := t.plain[end]
		last.slot = sub.slot
		t.plain[sub.slot] = last
		t.plain[end] = nil
		t.plain = t.plain[:end]
		return
	}
	index := t.indexed[sub.place.field]
	for _, key := range sub.place.keys {
		index.byKey[key] = without(index.byKey[key], sub)
		if len(index.byKey[key]) == 0 {
			delete(index.byKey, key)
		}
	}
	delete(index.all, sub)
	if len(index.all) == 0 {
		delete(t.indexed, sub.place.field)
	}
}

func without[T comparable](list []T, item T) []T {
	if i := slices.Index(list, item); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

// eachIndexed calls fn with the indexed subscriptions that an event may concern. A table
// change has two keys, the old and the new. A subscription that is under both comes
// twice, and ignores the second offer.
func (t *topic) eachIndexed(e *event.Event, fn func(*Subscription)) {
	for field, index := range t.indexed {
		keys, keyed := field.Keys(e)
		if !keyed {
			for sub := range index.all {
				fn(sub)
			}
			continue
		}
		for _, key := range keys {
			for _, sub := range index.byKey[key] {
				fn(sub)
			}
		}
	}
}

func (t *topic) wakeFollowers() {
	for _, follower := range t.followers {
		follower.Wake.Send()
	}
}
