package cluster

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestNodesStayPeersUntilOneStops(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		time.Sleep(time.Minute)
		want.Equal(t, "the peers of a", a.Peers(), []string{b.ID})
		want.Equal(t, "the peers of b", b.Peers(), []string{a.ID})
		b.tasks.Stop()
		synctest.Wait()
		want.Equal(t, "the peers after b has stopped", a.Peers(), nil)
	})
}

func TestASilentNodeIsDeadUntilItIsHeardAgain(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		b.link.SetFaults(cutOff)
		time.Sleep(6 * time.Second)
		want.Equal(t, "the peers after a short silence", a.Peers(), []string{b.ID})
		time.Sleep(4 * time.Second)
		want.Equal(t, "the peers after a long one", a.Peers(), nil)
		b.link.SetFaults(healthy)
		time.Sleep(2 * time.Second)
		want.Equal(t, "the peers once it is back", a.Peers(), []string{b.ID})
	})
}

func TestACutOffNodeDeclaresNobodyDead(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		a.add("ann")
		b.link.SetFaults(cutOff)
		time.Sleep(time.Minute)
		want.Equal(t, "the cut-off node's peers", b.Peers(), []string{a.ID})
		b.link.SetFaults(healthy)
		time.Sleep(time.Minute)
		a.wasTold("+ann")
	})
}
