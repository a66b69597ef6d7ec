package service_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/presence"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestClientsAreReportedWhenTheyAuthenticateAndWhenTheyLeave(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		n.Connect(nil).Drop()
		want.Must(n.TryConnect(memgateway.Operator, service.ConnOptions{})).Drop() // This one is within the process.
		c := n.Connect(nil)
		refresh(t, c, "[]")
		refresh(t, c, "[]")
		c.Drop()
		c.Drop()
		time.Sleep(100 * time.Millisecond)
		const report = `{"event":%q,"id":%q,"sub":"ann","transport":"websocket"}`
		want.Equal(t, "the reports", history(t, n, "system:connections", "").data,
			[]string{fmt.Sprintf(report, "connect", c.ID), fmt.Sprintf(report, "disconnect", c.ID)})
	})
}

func TestAConnectionThatEndsGivesUpAllThatItHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		c := subscribeAs(t, n, n.User("ann", `[{"channel":"room","allow":["presence","respond"]}]`), "room", `"presence":{"a":1},"respond":true`)
		present := func() []presence.Member {
			return want.Must(n.Service.Presence(t.Context(), memgateway.Operator, "room"))
		}
		want.Equal(t, "those present", present(), []presence.Member{{ID: "ann", Meta: []byte(`{"a":1}`)}})
		want.Equal(t, "the connection was found", n.Service.Disconnect(c.ID), true)
		time.Sleep(6 * time.Second)
		want.Equal(t, "the close code", c.Closed(), service.CloseRevoked)
		want.Equal(t, "the connection's context", c.Context().Err(), context.Canceled)
		want.Equal(t, "the connections", n.Service.ConnectionCount(), 0)
		want.Equal(t, "the subscribed channels", len(n.Fanout.Subscribers()), 0)
		want.Equal(t, "those present afterwards", present(), []presence.Member{})
		want.Refusal(t, (<-ask(t, n, "room", "1")).err, pubsub.NoResponder, "nobody responds")
	})
}

func TestAConnectionsDescriptionCountsAllItsSubscriptionsAndNamesTheFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		first, second := strings.Repeat("a", 250), strings.Repeat("b", 250)
		c := n.Subscribe(first, "")
		want.NoError(t, c.TrySubscribe(second, ""))
		want.Equal(t, "the count", c.Info().Subscriptions, 2)
		want.Equal(t, "the channels", c.Info().Channels, []string{first})
	})
}

func TestADrainSpreadsItsClosesAndRefusesNewConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		for range 10 {
			n.Connect(memgateway.Operator)
		}
		last := n.Connect(memgateway.Operator)
		go n.Service.Drain(110 * time.Millisecond)
		time.Sleep(55 * time.Millisecond)
		want.Equal(t, "the connections halfway", n.Service.ConnectionCount(), 5)
		want.Refusal(t, n.Service.Ready(t.Context()), pubsub.Unavailable, "stopping")
		_, err := n.TryConnect(memgateway.Operator, service.ConnOptions{})
		want.Equal(t, "a new connection's close code", service.CloseCodeOf(err), service.CloseShutdown)
		want.Refusal(t, err, pubsub.Unavailable, "stopping")
		time.Sleep(55 * time.Millisecond)
		want.Equal(t, "the connections", n.Service.ConnectionCount(), 0)
		want.Equal(t, "the close code", last.Closed(), service.CloseShutdown)
	})
}

func TestANodeIsNotReadyWhileItsLogIsOutOfReach(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Join(t, memstore.NewServer())
		want.NoError(t, n.Service.Ready(t.Context()))
		n.Link.SetFaults(memstore.Faults{CutOff: true})
		time.Sleep(retried)
		want.Equal(t, "the code", pubsub.CodeOf(n.Service.Ready(t.Context())), pubsub.Unavailable)
		n.Link.SetFaults(memstore.Faults{})
		time.Sleep(retried)
		want.NoError(t, n.Service.Ready(t.Context()))
	})
}
