package channeldef_test

import (
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// start returns the catalog of a lone gateway.
func start(t *testing.T) *channeldef.Catalog { return memgateway.Start(t).Admin.Catalog }

func channel(text string) pubsub.Channel { return want.Must(pubsub.ParseChannel(text)) }

func tryPut(t *testing.T, c *channeldef.Catalog, name string, d channeldef.Definition) error {
	return c.Put(t.Context(), channel(name), d, 0)
}

func put(t *testing.T, c *channeldef.Catalog, name string, d channeldef.Definition) {
	t.Helper()
	want.NoError(t, tryPut(t, c, name, d))
}

func forwardTo(targets ...string) channeldef.Definition {
	return channeldef.Definition{Forward: targets}
}
