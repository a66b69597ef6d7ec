package channeldef_test

import (
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestOnlyTheLongestDefinitionAppliesAndItInheritsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "orders:eu:*", channeldef.Definition{})
		put(t, c, "*", channeldef.Definition{Transformer: "json", History: new(false)})
		put(t, c, "orders:eu:1", channeldef.Definition{})
		put(t, c, "orders:*", channeldef.Definition{})
		put(t, c, "redis:user.*", channeldef.Definition{})
		for name, governedBy := range map[string]string{
			"orders:eu:1": "orders:eu:1", "orders:eu:10": "orders:eu:*", "orders:us": "orders:*", "orders:u*": "orders:*", "news": "*",
			"redis:user.1": "redis:user.*", "redis:orders:us": "", "redis.cache:user.1": "",
		} {
			want.Equal(t, "the definition for "+name, c.For(channel(name)).Channel.String(), governedBy)
		}
		want.Equal(t, "the transformer under *", c.Transformer(channel("news")), "json")
		want.Equal(t, "the transformer under orders:*", c.Transformer(channel("orders:us")), "")
		want.Refusal(t, c.CheckStored(channel("news")), pubsub.BadRequest, "history: false")
		want.NoError(t, c.CheckStored(channel("orders:us")))
	})
}

func TestReplacingOrDeletingADefinitionLeavesNothingOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "*", channeldef.Definition{Description: "all"})
		put(t, c, "room:*", channeldef.Definition{Description: "first", Pinned: true})
		put(t, c, "room:*", channeldef.Definition{Description: "second"})
		want.Equal(t, "the definition", c.For(channel("room:1")).Definition, channeldef.Definition{Description: "second"})
		want.NoError(t, c.Delete(t.Context(), channel("room:*")))
		want.Equal(t, "the definition after the delete", c.For(channel("room:1")).Description, "all")
		want.Equal(t, "all entries", c.All(), []*channeldef.Entry{c.Get("*")})
	})
}

func TestTheDefaultTransformerIsNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		put(t, c, "news", channeldef.Definition{Transformer: "default"})
		want.Equal(t, "the transformer", c.Transformer(channel("news")), "")
	})
}

func TestADefinitionReachesOtherNodesAndOutlivesARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		here, there := memgateway.Join(t, server), memgateway.Join(t, server)
		changed := there.Admin.Catalog.Changed.Wait()
		d := channeldef.Definition{Description: "Jobs", Schema: []byte(`{"type":"object"}`), History: new(true), Pinned: true}
		put(t, here.Admin.Catalog, "jobs", d)
		<-changed
		want.Equal(t, "the other node's definition", there.Admin.Catalog.Get("jobs").Definition, d)
		there.Restart()
		want.Refusal(t, there.Admin.Catalog.Get("jobs").Validate([]byte("1")), pubsub.InvalidMessage, "want object")
	})
}

func TestAForwardKeepsItsPlaceWhenItsChannelIsDefinedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t)
		want.NoError(t, c.Put(t.Context(), channel("jobs"), forwardTo("dropped", "kept"), 10))
		kept := c.Get("jobs").Routes[1]
		want.NoError(t, c.Put(t.Context(), channel("jobs"), forwardTo("kept", "added"), 20))
		routes := c.Get("jobs").Routes
		want.Equal(t, "the routes", routes, []channeldef.Route{{ID: kept.ID, Target: "kept", Start: 10}, {ID: routes[1].ID, Target: "added", Start: 20}})
		want.Equal(t, "the routes share an id", routes[0].ID == routes[1].ID, false)
	})
}

func TestACustomAdaptersPrefixIsOtherwisePartOfALocalName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		with := memgateway.Start(t, memgateway.WithBroker("bus", memgateway.NewBroker())).Admin.Catalog
		want.Equal(t, "the adapter", want.Must(with.Parse("bus:a")).Adapter(), "bus")
		want.Equal(t, "the adapter on another gateway", want.Must(start(t).Parse("bus:a")).Adapter(), "local")
	})
}
