package channeldef_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestAForwardIsRefusedOnlyIfItCouldBringAnEventBack(t *testing.T) {
	for name, c := range map[string]struct {
		existing     map[string][]string
		from, target string
		loop         string // empty if there is none
	}{
		"to itself":                       {nil, "a", "a", "a → a"},
		"through others":                  {map[string][]string{"b": {"x", "c"}, "c": {"a"}}, "a", "b", "a → b → c → a"},
		"into its own prefix":             {nil, "room:*", "room:1", "room:* → room:1"},
		"through an overridden prefix":    {map[string][]string{"b*": {"a"}, "b1": nil}, "a", "b1", "a → b1 → a"},
		"through a broker":                {map[string][]string{"redis:b": {"a"}}, "a", "redis:b", "a → redis:b → a"},
		"into its own glob":               {nil, "redis:user.*.in", "redis:user.1.in", "redis:user.*.in → redis:user.1.in"},
		"out of its prefix":               {nil, "room:*", "hall", ""},
		"past its glob":                   {nil, "redis:user.*.in", "redis:user.1.out", ""},
		"to its name on another adapter":  {nil, "*", "redis:a", ""},
		"to one channel by two ways":      {map[string][]string{"b": {"c", "d"}, "c": {"d"}, "d": {"e"}}, "a", "b", ""},
		"in place of its earlier forward": {map[string][]string{"a": {"b"}}, "a", "c", ""},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				catalog := start(t)
				for from, targets := range c.existing {
					put(t, catalog, from, forwardTo(targets...))
				}
				err := tryPut(t, catalog, c.from, forwardTo(c.target))
				if c.loop == "" {
					want.NoError(t, err)
					return
				}
				want.Refusal(t, err, pubsub.BadRequest, "loop: "+c.loop+";")
				want.Equal(t, "the refused entry", catalog.Get(c.from), nil)
			})
		})
	}
}

func TestALoopIsRefusedOnANodeThatHasNotYetSeenItsOtherHalf(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		here, there := memgateway.Join(t, server), memgateway.Join(t, server)
		there.Link.SetFaults(memstore.Faults{HoldTails: true, Stream: "state"})
		time.AfterFunc(500*time.Millisecond, func() { there.Link.SetFaults(memstore.Faults{}) })
		put(t, here.Admin.Catalog, "a", forwardTo("b"))
		want.Refusal(t, tryPut(t, there.Admin.Catalog, "b", forwardTo("a")), pubsub.BadRequest, "b → a → b")
	})
}
