package audience_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/audience"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// audienceOf returns the audience as a node sees it.
func audienceOf(n *memgateway.Node) *audience.Audience {
	return &audience.Audience{Node: n.Admin.Node, Fanout: n.Fanout, Groups: n.Groups, Catalog: n.Admin.Catalog}
}

func channel(text string) pubsub.Channel { return want.Must(pubsub.ParseChannel(text)) }

func TestASubscriberOnAnyNodeCountsUntilItLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		here, there := memgateway.Join(t, server), memgateway.Join(t, server)
		a := audienceOf(here)
		for _, n := range []*memgateway.Node{here, there} {
			for _, subscription := range []string{"room:1", "room:*"} {
				c := n.Subscribe(subscription, "")
				want.Equal(t, "somebody is there", a.HasAnyone(t.Context(), channel("room:1")), true)
				want.Equal(t, "somebody is on another channel", a.HasAnyone(t.Context(), channel("hall")), false)
				want.Equal(t, "a group is there", a.HasGroup(channel("room:1")), false)
				c.Drop()
				synctest.Wait()
				want.Equal(t, "somebody is there after the client has left", a.HasAnyone(t.Context(), channel("room:1")), false)
			}
		}
	})
}

func TestAGroupCountsEvenWithNoMember(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		a := audienceOf(n)
		want.Must(n.Admin.PutGroup(t.Context(), memgateway.Operator, "room:*", "workers", group.Settings{}))
		want.Equal(t, "a group is there", a.HasGroup(channel("room:1")), true)
		want.Equal(t, "somebody is there", a.HasAnyone(t.Context(), channel("room:1")), true)
		want.Equal(t, "a group is on another channel", a.HasGroup(channel("hall")), false)
	})
}

func TestGroupsPinsForwardsAndDeadLettersKeepAChannelListenedToWithNoClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := memgateway.Start(t, memgateway.WithBroker("redis", broker))
		want.Must(n.Admin.PutGroup(t.Context(), memgateway.Operator, "redis:grouped", "workers", group.Settings{}))
		for name, d := range map[string]channeldef.Definition{
			"redis:pinned":     {Pinned: true},
			"redis:forwarded":  {Forward: []string{"audit"}},
			"redis:deadletter": {Deadletter: true},
			"redis:described":  {Description: "Nobody needs this without a client"},
			"not-on-redis":     {Pinned: true},
		} {
			want.Must(n.Admin.Define(t.Context(), memgateway.Operator, name, d))
		}
		n.Restart()
		time.Sleep(5 * time.Minute)
		want.Equal(t, "the broker's subscriptions", broker.Subscriptions(), []string{"deadletter", "forwarded", "grouped", "pinned"})
	})
}
