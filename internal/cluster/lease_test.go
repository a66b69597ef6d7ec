package cluster

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

const role = "cook"

// A contest records each time that a node gets the role. It fails the test if an earlier holder could still be acting then.
type contest struct {
	t *testing.T
	// overstay is how long a holder takes to return after its context has ended.
	overstay time.Duration

	mu       sync.Mutex
	holdings []holding
}

type holding struct {
	node  string
	ctx   context.Context
	lease *Lease
	began time.Time
}

// enter makes a node stand for the role until withdraw is called.
func (c *contest) enter(n *testNode) (withdraw func()) {
	var tasks supervise.Tasks
	tasks.Start(func(ctx context.Context) {
		n.Lead(ctx, role, func(ctx context.Context, lease *Lease) {
			c.begin(holding{n.ID, ctx, lease, time.Now()})
			<-ctx.Done()
			time.Sleep(c.overstay)
		})
	})
	c.t.Cleanup(tasks.Stop)
	synctest.Wait()
	return tasks.Stop
}

func (c *contest) begin(h holding) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, earlier := range c.holdings {
		if earlier.lease.Held() || earlier.ctx.Err() == nil {
			c.t.Errorf("%s got the role while %s still had it", h.node, earlier.node)
		}
	}
	c.holdings = append(c.holdings, h)
}

func (c *contest) all() []holding {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.holdings
}

// wentTo demands that exactly these nodes have had the role, in this order.
func (c *contest) wentTo(nodes ...*testNode) []holding {
	c.t.Helper()
	var got, expected []string
	for _, h := range c.all() {
		got = append(got, h.node)
	}
	for _, n := range nodes {
		expected = append(expected, n.ID)
	}
	want.Equal(c.t, "the holders", got, expected)
	return c.all()
}

func TestALoneGatewayHoldsARoleWithoutTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, memstore.NewServer().Embedded())
		n.link.SetFaults(cutOff)
		c := &contest{t: t}
		c.enter(n)
		time.Sleep(time.Minute)
		want.Equal(t, "whether it is held", c.wentTo(n)[0].lease.Held(), true)
	})
}

func TestAHolderKeepsItsRoleWhileItRenews(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		c.enter(a)
		c.enter(b)
		time.Sleep(time.Minute)
		want.Equal(t, "whether it is held", c.wentTo(a)[0].lease.Held(), true)
	})
}

func TestOfNodesThatAskAtOnceOnlyOneGetsTheRole(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		for _, n := range []*testNode{a, b} {
			n.link.SetFaults(memstore.Faults{HoldWrites: true})
			c.enter(n)
		}
		a.link.SetFaults(healthy)
		b.link.SetFaults(healthy)
		time.Sleep(time.Minute)
		want.Equal(t, "the number of holders", len(c.all()), 1)
	})
}

func TestAReleasedRolePassesAtOnce(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		withdraw := c.enter(a)
		c.enter(b)
		time.Sleep(1100 * time.Millisecond)
		released := time.Now()
		withdraw()
		want.Equal(t, "the time without a holder", c.wentTo(a, b)[1].began.Sub(released), 0)
	})
}

func TestAHolderThatCannotRenewStopsBeforeAStandbyStarts(t *testing.T) {
	for name, faults := range map[string]memstore.Faults{"cut off": cutOff, "writes hang": {HoldWrites: true}} {
		t.Run(name, func(t *testing.T) {
			withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
				c := &contest{t: t, overstay: time.Minute} // The lease must lapse although its holder has not returned.
				c.enter(a)
				c.enter(b)
				time.Sleep(10 * time.Second)
				first := c.wentTo(a)[0]
				a.link.SetFaults(faults)

				time.Sleep(3900 * time.Millisecond)
				want.Equal(t, "whether it is held within 4 s", first.lease.Held(), true)
				time.Sleep(200 * time.Millisecond)
				want.Equal(t, "whether it is held after 4 s", first.lease.Held(), false)
				want.Equal(t, "the holder's context", first.ctx.Err(), context.Canceled)
				time.Sleep(800 * time.Millisecond)
				c.wentTo(a)
				time.Sleep(500 * time.Millisecond)
				c.wentTo(a, b)
			})
		})
	}
}

func TestAStaleHolderNeitherRenewsNorReleasesItsSuccessorsLease(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t, overstay: 10 * time.Second}
		c.enter(a)
		c.enter(b)
		a.link.SetFaults(cutOff)
		time.Sleep(6 * time.Second)
		a.link.SetFaults(healthy)
		time.Sleep(time.Minute)
		holdings := c.wentTo(a, b)
		want.Equal(t, "whether the old lease is held", holdings[0].lease.Held(), false)
		want.Equal(t, "whether the new lease is held", holdings[1].lease.Held(), true)
	})
}

// A paused holder's clock may have stood still, so it learns of its successor only from the store.
func TestARenewalFailsOnceAnotherNodeHasWrittenTheLease(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		c.enter(a)
		want.Must(b.mirror.Put(t.Context(), store.Key("lease", role), []byte(`{"node":"successor"}`), 0))
		time.Sleep(4500 * time.Millisecond)
		want.Equal(t, "whether it is held", c.wentTo(a)[0].lease.Held(), false)
		stored, _ := b.leases.Get(role)
		want.Equal(t, "the stored holder", stored.Node, "successor")
	})
}

func TestAStandbyThatSeesNoRenewalsCannotTakeALiveLease(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		c.enter(a)
		c.enter(b)
		b.link.SetFaults(memstore.Faults{HoldTails: true})
		time.Sleep(time.Minute)
		want.Equal(t, "whether it is held", c.wentTo(a)[0].lease.Held(), true)
	})
}

func TestARenewalWhoseAckWasLostDoesNotCostTheRole(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		c := &contest{t: t}
		c.enter(a)
		c.enter(b)
		a.link.SetFaults(memstore.Faults{LoseAcks: true})
		time.Sleep(1500 * time.Millisecond)
		a.link.SetFaults(healthy)
		time.Sleep(time.Minute)
		want.Equal(t, "whether it is held", c.wentTo(a)[0].lease.Held(), true)
	})
}

func TestANodeTakesItsLapsedRoleAgainIfNobodyElseDid(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, _ *testNode) {
		c := &contest{t: t}
		c.enter(a)
		a.link.SetFaults(cutOff)
		time.Sleep(10 * time.Second)
		a.link.SetFaults(healthy)
		time.Sleep(time.Second)
		c.wentTo(a, a)
	})
}
