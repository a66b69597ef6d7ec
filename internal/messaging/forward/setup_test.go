package forward_test

import (
	"encoding/json"
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

var healthy = memstore.Faults{}

type gateway struct {
	*memgateway.Node
	t *testing.T
}

// alone runs a test under synctest, on a lone gateway.
func alone(t *testing.T, test func(*testing.T, gateway), options ...memgateway.Option) {
	synctest.Test(t, func(t *testing.T) { test(t, gateway{memgateway.Start(t, options...), t}) })
}

// clustered runs a test under synctest, on two nodes of which the first runs the forwards.
func clustered(t *testing.T, test func(t *testing.T, leader, other gateway)) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		test(t, gateway{memgateway.Join(t, server), t}, gateway{memgateway.Join(t, server), t})
	})
}

// tryDefine stores a definition, which is given as JSON.
func (g gateway) tryDefine(channel, definition string) error {
	var d channeldef.Definition
	if err := json.Unmarshal([]byte(definition), &d); err != nil {
		return err
	}
	_, err := g.Admin.Define(g.t.Context(), memgateway.Operator, channel, d)
	return err
}

func (g gateway) define(channel, definition string) {
	g.t.Helper()
	want.NoError(g.t, g.tryDefine(channel, definition))
	synctest.Wait()
}

// holds demands that the log has exactly these events for a channel.
func (g gateway) holds(channel string, data ...string) {
	g.t.Helper()
	synctest.Wait()
	reader := g.Subscribe(channel, `"since":"oldest"`)
	defer reader.Drop()
	reader.Expect(data...)
}

// store writes an event to a local channel, past all checks.
func (g gateway) store(e *event.Event) {
	e.Origin = event.Local
	want.Must(want.Must(g.Log.Submit(g.t.Context(), e, "")).Wait(g.t.Context()))
}
