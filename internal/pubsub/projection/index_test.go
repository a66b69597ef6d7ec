package projection_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// offers counts how often an index on the projection's only equality would offer it an event.
func offers(t *testing.T, p *projection.Projection, e *event.Event) (count int) {
	t.Helper()
	equalities := maps.Collect(p.Equalities())
	want.Equal(t, "the number of equalities", len(equalities), 1)
	for field, wanted := range equalities {
		keys, keyed := field.Keys(e)
		if !keyed {
			return 1
		}
		for _, key := range keys {
			if slices.Contains(wanted, key) {
				count++
			}
		}
	}
	return count
}

func TestAnIndexedSubscriberIsOfferedOnlyWhatConcernsIt(t *testing.T) {
	for _, c := range []struct {
		name, channel, request string
		e                      *event.Event
		offers                 int
	}{
		{"an equal value", "news", `"filter":{"n":{"$in":[1,2]}}`, jsonEvent(`{"n":2.0}`), 1},
		{"another value", "news", `"filter":{"n":1}`, jsonEvent(`{"n":"1"}`), 0},
		{"a value after the transformer", "news", `"filter":{"in":1},"transformer":"wrap"`, jsonEvent("1"), 1},
		{"a marker", "news", `"filter":{"n":1}`, &event.Event{Kind: event.Gap}, 1},
		{"a row that stays", items, `"filter":{"owner":1}`, jsonEvent(retitled), 1},
		{"a row before the transformer", items, `"filter":{"owner":1},"transformer":"wrap"`, jsonEvent(inserted), 1},
		{"a row that leaves", items, `"filter":{"owner":1}`, jsonEvent(handedOver), 1},
		{"a row that enters", items, `"filter":{"owner":2}`, jsonEvent(handedOver), 1},
		{"another's row", items, `"filter":{"owner":3}`, jsonEvent(handedOver), 0},
		{"a truncate", items, `"filter":{"owner":3}`, jsonEvent(truncated), 1},
		{"a change that cannot be judged", items, `"filter":{"done":true}`, jsonEvent(inserted), 1},
	} {
		want.Equal(t, "the offers of "+c.name, offers(t, newFixture().project(t, c.channel, c.request), c.e), c.offers)
	}
}

func TestAFilterThatDemandsNoValueIsNotIndexed(t *testing.T) {
	for _, request := range []string{``, `"grantColumns":["a"]`, `"filter":{"a":{"$ne":1}}`, `"filter":{"$or":[{"a":1},{"b":1}]}`} {
		want.Equal(t, "the equalities of "+request, len(maps.Collect(newFixture().project(t, "news", request).Equalities())), 0)
	}
}
