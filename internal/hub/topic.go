package hub

import (
	"maps"
	"math"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/event"
	"github.com/ratatosk-gateway/ratatosk/internal/view"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A topic is the subscribers to one channel or pattern. Those whose filter
// demands a value of some field are indexed by it, so that an event costs what
// its matching subscribers cost. Hub.mu guards it.
type topic struct {
	size    int
	plain   []*Sub // each knows its slot
	indexed map[view.Field]*fieldIndex
	taps    []*Tap
}

type fieldIndex struct {
	all   map[*Sub]struct{}
	byKey map[string][]*Sub
}

// A placement is where in its topic's index a subscription is.
type placement struct {
	field view.Field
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
			t.indexed = map[view.Field]*fieldIndex{}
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

func (t *topic) dispatch(h *Hub, e *event.Event) {
	offerAll(h, t.plain, e)
	for field, x := range t.indexed {
		if e.Kind == event.Message {
			if first, second, ok := field.Keys(e); ok {
				// One that is under both keys passes over the second offer, as it has that position.
				offerAll(h, x.byKey[first], e)
				offerAll(h, x.byKey[second], e)
				continue
			}
		}
		offerAll(h, slices.Collect(maps.Keys(x.all)), e)
	}
	t.wakeTaps()
}

func offerAll(h *Hub, subs []*Sub, e *event.Event) {
	for _, sub := range subs {
		s := sub.session
		s.mu.Lock()
		if sub.offerLive(e); s.queued > 0 {
			h.markDirty(s)
		}
		s.mu.Unlock()
	}
}

func (t *topic) wakeTaps() {
	for _, tap := range t.taps {
		tap.Wake.Send()
	}
}
