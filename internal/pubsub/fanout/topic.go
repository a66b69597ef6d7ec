package fanout

import (
	"math"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A topic is the subscribers to one channel or pattern. Those whose filter
// demands a value of some field are indexed by it, so that an event costs what
// its matching subscribers cost. Hub.mu guards it.
type topic struct {
	size    int
	plain   []*Sub // each knows its slot
	indexed map[projection.Field]*fieldIndex
	taps    []*Tap
}

type fieldIndex struct {
	all   map[*Sub]struct{}
	byKey map[string][]*Sub
}

// A placement is where in its topic's index a subscription is.
type placement struct {
	field projection.Field
	keys  []string
}

func (h *Hub) topic(c pubsub.Channel) *topic {
	t, ok := h.topics.Get(c)
	if !ok {
		t = &topic{}
		h.topics.Set(c, t)
	}
	return t
}

func (h *Hub) dropIfEmpty(c pubsub.Channel, t *topic) {
	if t.size == 0 && len(t.taps) == 0 {
		h.topics.Delete(c)
	}
}

func (t *topic) add(sub *Sub) {
	t.size++
	if sub.place = t.choose(sub); sub.place == nil {
		sub.slot, t.plain = len(t.plain), append(t.plain, sub)
		return
	}
	x := t.indexed[sub.place.field]
	if x == nil {
		if t.indexed == nil {
			t.indexed = map[projection.Field]*fieldIndex{}
		}
		x = &fieldIndex{all: map[*Sub]struct{}{}, byKey: map[string][]*Sub{}}
		t.indexed[sub.place.field] = x
	}
	x.all[sub] = struct{}{}
	for _, key := range sub.place.keys {
		x.byKey[key] = append(x.byKey[key], sub)
	}
}

// choose picks the equality that the fewest others share: of {tenant: 1, owner: 42}, the owner.
func (t *topic) choose(sub *Sub) (best *placement) {
	if sub.view == nil {
		return nil
	}
	fewest := math.MaxInt
	for field, keys := range sub.view.Equalities() {
		shared := len(keys)
		if x := t.indexed[field]; x != nil {
			for _, key := range keys {
				shared += len(x.byKey[key])
			}
		}
		if shared < fewest {
			best, fewest = &placement{field, keys}, shared
		}
	}
	return best
}

func (t *topic) remove(sub *Sub) {
	t.size--
	if sub.place == nil {
		last := len(t.plain) - 1
		t.plain[sub.slot], t.plain[last].slot = t.plain[last], sub.slot
		t.plain[last], t.plain = nil, t.plain[:last]
		return
	}
	x := t.indexed[sub.place.field]
	for _, key := range sub.place.keys {
		if x.byKey[key] = without(x.byKey[key], sub); len(x.byKey[key]) == 0 {
			delete(x.byKey, key)
		}
	}
	if delete(x.all, sub); len(x.all) == 0 {
		delete(t.indexed, sub.place.field)
	}
}

func without[T comparable](list []T, item T) []T {
	if i := slices.Index(list, item); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

// eachIndexed calls fn with the indexed subscriptions that an event may concern.
// One that is under both of a change's keys comes twice, and passes over the second offer.
func (t *topic) eachIndexed(e *event.Event, fn func(*Sub)) {
	for field, x := range t.indexed {
		first, second, keyed := "", "", false
		if e.Kind == event.Message {
			first, second, keyed = field.Keys(e)
		}
		if !keyed {
			for sub := range x.all {
				fn(sub)
			}
			continue
		}
		for _, key := range [...]string{first, second} {
			for _, sub := range x.byKey[key] {
				fn(sub)
			}
		}
	}
}

func (t *topic) wakeTaps() {
	for _, tap := range t.taps {
		tap.Wake.Send()
	}
}
