package group_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestAGroupGetsTheEventsFromItsCreationAndKeepsThemForAMember(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.publish("0")
		g.put(`{}`)
		g.publish("1", "2")
		time.Sleep(10 * time.Minute)
		g.counts(counts{backlog: 2})
		g.join().Expect("1", "2")
	})
}

func TestAGroupTakesOnlyWhatPassesItsPresentFilter(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{"filter":{"n":1}}`)
		g.publish(`{"n":2}`, `{"n":1}`, `{"n":2}`)
		g.counts(counts{backlog: 1})
		w := g.join()
		w.ack(w.gets(`{"n":1}`, 1))

		g.put(`{"filter":{"n":2}}`)
		g.publish(`{"n":1}`, `{"n":2}`)
		w.Expect(`{"n":2}`)
	})
}

func TestAJobIsFoundAtOnceBehindManyPagesThatTheFilterHides(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{"filter":{"wanted":true}}`)
		g.publish(`{"wanted":true}`)
		for range 12 {
			g.publish(fmt.Sprintf(`{"padding":"%s"}`, strings.Repeat("x", 300<<10)))
		}
		g.publish(`{"wanted":true}`)
		g.join().Expect(`{"wanted":true}`, `{"wanted":true}`)
	})
}

func TestAGroupOnAPatternNamesEachEventsChannel(t *testing.T) {
	alone(t, func(t *testing.T, g *gateway) {
		g.channel = "jobs:*"
		w := g.join()
		g.Publish("jobs:mail", "1")
		g.Publish("other", "2")
		f := w.gets("1", 1)
		want.Equal(t, "the channel and the topic", []string{f.Channel, f.Topic}, []string{"jobs:*", "jobs:mail"})
	})
}

func TestAGroupTakesNoNewEventsWhile4096AreOpen(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{}`)
		g.publishMany(4095)
		g.publish(`{"n":1}`, `{"n":2}`)
		w := g.join(`"filter":{"n":{"$gt":0}}`)
		w.ack(w.gets(`{"n":1}`, 1))
		w.gets(`{"n":2}`, 1)
	})
}

func TestTheBacklogStaysExactAsItGrowsAndShrinks(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{}`)
		g.publishMany(2500)
		g.counts(counts{backlog: 2500})
		g.publishMany(700)
		g.counts(counts{backlog: 3200})

		w := g.join(`"prefetch":10`)
		w.ack(w.Take()...)
		g.counts(counts{members: 1, backlog: 3190, pending: 10, acknowledged: 10})
		g.counts(counts{members: 1, backlog: 3190, pending: 10, acknowledged: 10})

		g.put(`{"filter":{"none":true}}`)
		g.counts(counts{members: 1, backlog: 10, pending: 10, acknowledged: 10})
	})
}
