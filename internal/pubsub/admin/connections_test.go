package admin_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/admin"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestConnectionsOfAllNodesAreListedInPagesWithoutThoseInTheProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		want.Must(here.TryConnect(operator, service.ConnOptions{}))
		var ids []string
		for _, n := range []*memgateway.Node{here, there, there, there} {
			ids = append(ids, n.Connect(operator).ID)
		}
		slices.Sort(ids)

		var listed []string
		paging := admin.Paging{Limit: 1}
		for range ids {
			infos, next, err := here.Admin.Connections(t.Context(), operator, paging)
			want.NoError(t, err)
			want.Equal(t, "the page's length", len(infos), 1)
			listed = append(listed, infos[0].ID)
			paging.After = next
		}
		want.Equal(t, "the connections", listed, ids)
		want.Equal(t, "what follows the last page", paging.After, "")
	})
}

func TestConnectionsCanBeListedForOneUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		there.Connect(there.User("anna", "[]"))
		ann := there.User("ann", `[{"channel":"news","allow":["subscribe"]}]`)
		connectedAt := time.Now().UTC()
		c := want.Must(there.TryConnect(ann, service.ConnOptions{Transport: "sse", Remote: "192.0.2.1:4000"}))
		want.NoError(t, c.TrySubscribe("news", ""))
		infos, _, err := here.Admin.Connections(t.Context(), operator, admin.Paging{Match: "ann", Limit: 10})
		want.NoError(t, err)
		want.Equal(t, "the connections", infos, []service.ConnInfo{{
			ID: c.ID, Sub: "ann", Transport: "sse", Remote: "192.0.2.1:4000", Node: there.Admin.Node.ID,
			ConnectedAt: connectedAt, Subscriptions: 1, Channels: []string{"news"},
		}})
	})
}

func TestDisconnectEndsOneConnectionOnAnyNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		ended, other := there.Connect(operator), there.Connect(operator)
		want.NoError(t, here.Admin.Disconnect(t.Context(), operator, ended.ID))
		ended.Expect("ERROR:forbidden")
		want.Equal(t, "the close code", ended.Closed(), service.CloseRevoked)
		want.Equal(t, "the other's close code", other.Closed(), 0)
		want.Refusal(t, here.Admin.Disconnect(t.Context(), operator, ended.ID), pubsub.NotFound, "no connection")
	})
}

func TestDisconnectDoesNotSayNotFoundIfANodeCouldNotBeAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		c := there.Connect(operator)
		here.Link.SetFaults(memstore.Faults{CutOff: true})
		want.Refusal(t, here.Admin.Disconnect(t.Context(), operator, c.ID), pubsub.Unavailable, "did not answer")
	})
}
