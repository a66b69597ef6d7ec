package forward_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestARestartNeitherLosesNorRepeatsACopy(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		g.Publish("a", "1")
		g.holds("b", "1")
		g.StopRoles()
		g.Publish("a", "2")
		time.Sleep(11 * time.Minute) // Idempotency keys no longer help.
		g.Restart()
		g.holds("b", "1", "2")
	})
}

func TestACopyIsMadeOnceWhicheverWriteFails(t *testing.T) {
	for name, faults := range map[string]memstore.Faults{
		"the position is not stored": {HoldWrites: true, Stream: "progress"},
		"the position's ack is lost": {LoseAcks: true, Stream: "progress"},
		"the copy's ack is lost":     {LoseAcks: true, Stream: "log"},
		"the event cannot be read":   {FailReads: true},
	} {
		t.Run(name, func(t *testing.T) {
			alone(t, func(_ *testing.T, g gateway) {
				g.define("a", `{"forward":["b"]}`)
				g.StopRoles()
				g.Publish("a", "1", "2")
				g.Link.SetFaults(faults)
				g.Restart()
				time.Sleep(10 * time.Second)
				g.Stop()
				g.Link.SetFaults(healthy)
				g.Restart()
				g.holds("b", "1", "2")
			})
		})
	}
}

func TestACopyThatWasNotStoredIsMadeAgain(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		g.Link.SetFaults(memstore.Faults{HoldWrites: true, Stream: "progress"})
		g.Publish("a", "1")
		synctest.Wait()
		g.Publish("a", "2") // The route is waiting to store its position, and reads this afterwards.
		g.Link.SetFaults(memstore.Faults{CutOff: true, Stream: "log"})
		time.Sleep(10 * time.Second)
		g.Link.SetFaults(healthy)
		time.Sleep(5 * time.Second)
		g.holds("b", "1", "2")
	})
}

func TestAStandbyGoesOnWhereACutOffNodeStopped(t *testing.T) {
	clustered(t, func(_ *testing.T, leader, other gateway) {
		other.define("a", `{"forward":["b"]}`)
		other.Publish("a", "1")
		other.holds("b", "1")
		leader.Link.SetFaults(memstore.Faults{CutOff: true})
		other.Publish("a", "2")
		time.Sleep(6 * time.Second)
		other.holds("b", "1", "2")

		leader.Link.SetFaults(healthy)
		other.Publish("a", "3")
		time.Sleep(time.Minute)
		leader.holds("b", "1", "2", "3")
	})
}

func TestASourcesGapIsPassedOnInItsPlace(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		target := g.Subscribe("b", "")
		g.Publish("a", "1")
		g.store(&event.Event{Channel: "a", Kind: event.Down})
		g.store(&event.Event{Channel: "a", Kind: event.Up, Reason: event.Upstream})
		g.Publish("a", "2")
		target.Expect("1", "GAP:upstream", "2")
	})
}

func TestEventsThatExpiredBeforeTheyWereCopiedAreAGapOnTheTarget(t *testing.T) {
	alone(t, func(_ *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		g.StopRoles()
		gone := g.Publish("a", "1")
		g.Publish("a", "2")
		g.Expire(gone)
		g.Restart()
		g.Subscribe("b", `"since":"`+gone+`"`).Expect("GAP:expired", "2")
	})
}

func TestAQuietRouteStoresItsPositionRarelyAndHasNoGap(t *testing.T) {
	alone(t, func(t *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		revision := func() uint64 { return want.Must(g.Progress.Put(t.Context(), "probe.revision", []byte("1"), 0)) }
		before := revision()
		gone := g.Publish("other", "1")
		for range 240 {
			g.Publish("other", "1")
			time.Sleep(250 * time.Millisecond)
		}
		if writes := revision() - before - 1; writes < 5 || writes > 7 {
			t.Fatalf("the route wrote %d times in a minute of other channels' traffic, want about 6", writes)
		}
		g.Expire(gone)
		g.Restart()
		g.Publish("a", "1")
		g.Subscribe("b", `"since":"`+gone+`"`).Expect("1")
	})
}
