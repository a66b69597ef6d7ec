package group_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// joinInTurn adds members a moment apart, one for each of the options.
func (g *gateway) joinInTurn(options ...string) (workers []worker) {
	for _, option := range options {
		time.Sleep(time.Millisecond)
		workers = append(workers, g.join(strings.Fields(option)...))
	}
	return workers
}

func TestABalancedGroupPicksTheMemberThatHoldsFewest(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		w := g.joinInTurn("", "")
		g.publish("1", "2", "3", "4")
		w[0].Expect("1", "3")
		w[1].ack(w[1].Expect("2", "4")...)
		g.counts(counts{members: 2, backlog: 2, pending: 2, acknowledged: 2})
		g.publish("5", "6")
		w[1].Expect("5", "6")
	})
}

func TestIdleMembersOfABalancedGroupTakeTurns(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		w := g.joinInTurn("", "", "")
		for i := range 6 {
			g.publish("1")
			w[i%3].ack(w[i%3].gets("1", 1))
			g.counts(counts{members: 3, acknowledged: i + 1})
		}
	})
}

func TestAnOrderedGroupSkipsAFullMemberThatSetItsPrefetch(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{"strategy":"ordered"}`)
		w := g.joinInTurn(`"prefetch":2`, "")
		g.publish("1", "2", "3")
		w[0].Expect("1", "2")
		w[1].Expect("3")
	})
}

func TestAnOrderedGroupWaitsForAFullMemberThatSetNoPrefetch(t *testing.T) {
	alone(t, func(t *testing.T, g *gateway) {
		g.put(`{"strategy":"ordered"}`)
		w := g.joinInTurn("", "")
		g.publishMany(17)
		held := w[0].Take()
		want.Equal(t, "the number of jobs that the first holds", len(held), 16)
		w[1].Expect()
		w[0].ack(held[0])
		w[0].Expect("17")
	})
}

func TestInAnOrderedGroupTheLatestToAskForTheFrontComesFirst(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		g.put(`{"strategy":"ordered"}`)
		w := g.joinInTurn(`"prefetch":1`, `"prefetch":1 "front":true`, `"prefetch":1`, `"prefetch":1 "front":true`)
		g.publish("1", "2", "3", "4")
		for i, data := range []string{"3", "2", "4", "1"} {
			w[i].Expect(data)
		}
	})
}

func TestAMemberHoldsNoMoreThanItsPrefetch(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		w := g.join(`"prefetch":2`)
		g.publish("1", "2", "3", "4")
		held := w.Expect("1", "2")
		g.counts(counts{members: 1, backlog: 4, pending: 2})
		w.ack(held[1])
		w.Expect("3")
	})
}

func TestAPrefetchOutOfRangeIsRefused(t *testing.T) {
	alone(t, func(t *testing.T, g *gateway) {
		for _, prefetch := range []int{-1, 1001} {
			err := g.Connect(memgateway.Operator).TrySubscribe("jobs", fmt.Sprintf(`"group":"workers","prefetch":%d`, prefetch))
			want.Refusal(t, err, pubsub.BadRequest, "from 1 to 1000")
		}
	})
}

func TestAJobThatNoMemberMaySeeWaitsForOneThatMay(t *testing.T) {
	alone(t, func(t *testing.T, g *gateway) {
		red := g.join(`"filter":{"team":"red"}`)
		blue := g.Connect(g.User("bob", `[{"channel":"jobs","allow":["consume"],"filter":{"team":"blue"}}]`))
		want.NoError(t, blue.TrySubscribe("jobs", `"group":"workers"`))
		g.publish(`{"team":"green"}`, `{"team":"blue"}`, `{"team":"red"}`)
		red.Expect(`{"team":"red"}`)
		blue.Expect("CONNECTED", `{"team":"blue"}`)
		g.counts(counts{members: 2, backlog: 3, pending: 2})
		g.join().gets(`{"team":"green"}`, 1)
	})
}

func TestAJobThatAMembersTransformerCannotDecodeIsReported(t *testing.T) {
	alone(t, func(t *testing.T, g *gateway) {
		w := g.join(`"transformer":"json"`)
		text := service.Input{Channel: frame.Channel{Text: "jobs"}, Data: []byte("not JSON"), Format: pubsub.Text}
		want.Must(g.Service.Publish(t.Context(), memgateway.Operator, text))
		g.publish("2")
		w.Expect("2")
		time.Sleep(time.Second)
		letters := g.letters(syschannel.Invalid)
		want.Equal(t, "the number of letters", len(letters), 1)
		want.Equal(t, "the letter's data", string(letters[0].Data), `"not JSON"`)
	})
}

func TestEachGroupAndEachPlainSubscriberGetsEveryEvent(t *testing.T) {
	alone(t, func(_ *testing.T, g *gateway) {
		w := g.join()
		auditor := g.Subscribe("jobs", `"group":"auditors"`)
		plain := g.Subscribe("jobs", "")
		g.publish("1", "2")
		w.Expect("1", "2")
		auditor.Expect("1", "2")
		plain.Expect("1", "2")
	})
}
