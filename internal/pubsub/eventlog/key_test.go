package eventlog

import (
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func (n *node) writeWithKey(on, data, key string) event.Position {
	return want.Must(n.submit(message(on, data), key).Wait(n.t.Context()))
}

func TestARepeatedKeyStoresNothingAndGivesTheFirstPosition(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		first := n.writeWithKey("a", "1", "k")
		n.write("a", "2")
		want.Equal(t, "the repeat's position", n.writeWithKey("a", "repeat", "k"), first)
		want.Equal(t, "the events committed", n.Committed(), 2)

		n.stop()
		n = p.open(t, roomy)
		want.Equal(t, "the position after a restart", n.writeWithKey("a", "repeat", "k"), first)
		n.holds("a", "1 2")
	})
}

func TestARepeatedKeyDoesNotCostItsNeighboursTheirEvents(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.whileCommitting(func() {
			n.submit(message("a", "1"), "k")
			n.submit(message("a", "2"), "")
			n.submit(message("a", "repeat"), "k")
			n.submit(message("a", "3"), "")
		})
		n.holds("a", "1 2 3")
	})
}

func TestAKeyAppliesToOneChannel(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.writeWithKey("a", "1", "k")
		n.writeWithKey("b", "2", "k")
		n.holds("b", "2")
	})
}

func TestAKeyLastsTenMinutesOrAsLongAsItsEvent(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		for age, life := range map[time.Duration]time.Duration{time.Hour: 10 * time.Minute, time.Minute: time.Minute} {
			n := p.open(t, Retention{Age: age, Size: 1 << 30})
			first := n.writeWithKey("a", "1", age.String())
			time.Sleep(life - time.Second)
			want.Equal(t, "the position within the key's life", n.writeWithKey("a", "2", age.String()), first)
			time.Sleep(time.Second)
			want.Equal(t, "the position after it", n.writeWithKey("a", "3", age.String()), event.EndOf(first.Entry()+1))
			n.stop()
		}
	})
}

func TestARetryWithAKeyAfterALostAckLeavesOneEvent(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.link.SetFaults(memstore.Faults{LoseAcks: true})
		_, err := n.submit(message("a", "1"), "k").Wait(t.Context())
		want.Refusal(t, err, pubsub.Unavailable, "try again")
		n.link.SetFaults(memstore.Faults{})
		pos := n.writeWithKey("a", "retry", "k")
		want.Equal(t, "the log's end", want.Must(n.End(t.Context())), pos)
		n.holds("a", "1")
	})
}
