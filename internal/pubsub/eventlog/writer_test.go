package eventlog

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	database = "cdc.default"
	table    = "cdc:public.t"
)

// always is the lease of a holder, and also that of a paused node which believes that it is still one.
func always() bool { return true }

func change(data string) []*event.Event { return []*event.Event{{Channel: table, Data: []byte(data)}} }

// checkpoint returns what a new writer of the database would start from.
func (n *node) checkpoint() string {
	return string(want.Must(n.Writer(database, always).Checkpoint(n.t.Context(), "")))
}

func failsWith(t *testing.T, err, expected error) {
	t.Helper()
	if !errors.Is(err, expected) {
		t.Fatalf("got the error %v, want %v", err, expected)
	}
}

func TestADeposedWriterStoresNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		ctx := t.Context()
		n := p.open(t, roomy)
		old := n.Writer(database, always)
		want.NoError(t, old.AppendAt(ctx, change("1"), []byte("one")))

		successor := n.Writer(database, always)
		want.Equal(t, "the successor's checkpoint", string(want.Must(successor.Checkpoint(ctx, ""))), "one")
		want.NoError(t, successor.AppendAt(ctx, change("2"), []byte("two")))
		want.NoError(t, successor.Save(ctx, "", []byte("idle")))

		failsWith(t, old.AppendAt(ctx, change("stale"), []byte("stale")), store.ErrConflict)
		failsWith(t, old.Append(ctx, change("stale")), store.ErrConflict)
		failsWith(t, old.Save(ctx, "", []byte("stale")), store.ErrConflict)
		failsWith(t, old.Preserve(ctx), store.ErrConflict)

		leaseless := n.Writer(database, func() bool { return false })
		failsWith(t, leaseless.AppendAt(ctx, change("stale"), nil), errDeposed)
		failsWith(t, leaseless.Append(ctx, change("stale")), errDeposed)
		failsWith(t, leaseless.Save(ctx, "", []byte("stale")), errDeposed)

		want.Equal(t, "the checkpoint", n.checkpoint(), "idle")
		n.holds(table, "1 2")
	})
}

func TestADeposedWriterCannotUseALaneThatRetentionEmptied(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		held := true
		old := n.Writer(database, func() bool { return held })
		want.NoError(t, old.Append(t.Context(), change("1")))
		held = false
		want.NoError(t, n.Writer(database, always).Append(t.Context(), change("2")))
		p.server.Expire("log", 2)
		failsWith(t, old.Append(t.Context(), change("stale")), store.ErrConflict)
		want.Equal(t, "the log's size", want.Must(n.Bytes(t.Context())), 0)
	})
}

func TestACheckpointOutlivesItsEntries(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, Retention{Age: time.Minute, Size: 1 << 20})
		w := n.Writer(database, always)
		want.NoError(t, w.AppendAt(t.Context(), change("1"), []byte("one")))
		want.NoError(t, w.Preserve(t.Context()))
		time.Sleep(time.Minute)
		want.Equal(t, "the log's size", want.Must(n.Bytes(t.Context())), 0)
		want.Equal(t, "the checkpoint", n.checkpoint(), "one")

		want.NoError(t, w.AppendAt(t.Context(), change("2"), []byte("two"))) // Retention is no successor.
		want.Equal(t, "the next checkpoint", n.checkpoint(), "two")
	})
}

func TestASuccessorPreservesTheCheckpointThatItFound(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		want.NoError(t, n.Writer(database, always).AppendAt(t.Context(), change("1"), []byte("one")))
		successor := n.Writer(database, always)
		want.Must(successor.Checkpoint(t.Context(), ""))
		want.NoError(t, successor.Preserve(t.Context()))
		p.server.Expire("log", 1)
		want.Equal(t, "the checkpoint", n.checkpoint(), "one")

		n.link.SetFaults(memstore.Faults{CutOff: true})
		want.NoError(t, successor.Preserve(t.Context())) // With nothing new, it does not write.
	})
}

func TestTheLatestCheckpointCountsWhereverItWasStored(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		w := n.Writer(database, always)
		want.Equal(t, "the checkpoint of a new source", want.Must(w.Checkpoint(t.Context(), "")), nil)
		want.NoError(t, w.Save(t.Context(), "", []byte("saved")))
		want.Equal(t, "the checkpoint after Save", n.checkpoint(), "saved")
		want.NoError(t, w.AppendAt(t.Context(), change("1"), []byte("appended")))
		want.Equal(t, "the checkpoint after AppendAt", n.checkpoint(), "appended")
		want.NoError(t, w.Append(t.Context(), []*event.Event{{Kind: event.Down}}))
		want.Equal(t, "the checkpoint after a marker", n.checkpoint(), "appended")
	})
}

func TestANewWriterFindsOutWhatReachedTheLog(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		for _, c := range []struct {
			faults         memstore.Faults
			sent, expected string
		}{
			{memstore.Faults{LoseAcks: true}, "1", "1"},
			{memstore.Faults{CutOff: true}, "2", "1"},
		} {
			w := n.Writer(database, always)
			want.Must(w.Checkpoint(t.Context(), ""))
			n.link.SetFaults(c.faults)
			failsWith(t, w.AppendAt(t.Context(), change(c.sent), []byte(c.sent)), memstore.ErrFault)
			n.link.SetFaults(memstore.Faults{})
			want.Equal(t, "the checkpoint", n.checkpoint(), c.expected)
		}
		want.NoError(t, n.Writer(database, always).Append(t.Context(), change("3")))
		n.holds(table, "1 3")
	})
}

func TestACheckpointThatCannotBeReadIsAnErrorAndNotAFreshStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		for _, stream := range []string{"log", "progress"} {
			n.link.SetFaults(memstore.Faults{CutOff: true, Stream: stream})
			_, err := n.Writer(database, always).Checkpoint(t.Context(), "")
			want.Refusal(t, err, pubsub.Unavailable, "out of reach")
		}
	})
}

func TestChannelsWithALaneEachHaveACheckpointEach(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		w := n.Writer("bus.default", always)
		for _, on := range []string{"bus:a", "bus:b"} {
			want.NoError(t, w.AppendAt(t.Context(), []*event.Event{{Channel: on}}, []byte(on)))
		}
		for _, on := range []string{"bus:a", "bus:b"} {
			want.Equal(t, "the checkpoint", string(want.Must(n.Writer("bus.default", always).Checkpoint(t.Context(), on))), on)
		}
	})
}

func TestALargeAppendKeepsEachChannelsOrder(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		var events []*event.Event
		byChannel := map[string][]*event.Event{}
		for i := range 60 {
			e := &event.Event{Channel: fmt.Sprint("redis:c", i%3), Data: fmt.Append(nil, i, filler(80))}
			events = append(events, e)
			byChannel[e.Channel] = append(byChannel[e.Channel], e)
		}
		want.NoError(t, n.Writer("redis.default", always).Append(t.Context(), events))
		n.forgetWindow()
		for on, written := range byChannel {
			n.holds(on, dataOf(written))
		}
	})
}
