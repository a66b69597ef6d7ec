package eventlog

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func (n *node) takeEphemeral() (events []*event.Event) {
	synctest.Wait()
	for len(n.Ephemeral()) > 0 {
		events = append(events, <-n.Ephemeral())
	}
	return events
}

func TestAnEphemeralEventIsDeliveredAndNotStored(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		want.Must(n.Watch(t.Context(), channel("a")))
		want.NoError(t, n.SendEphemeral(t.Context(), message("a", "1")))
		want.Equal(t, "the events", n.takeEphemeral(), []*event.Event{message("a", "1")})
		want.Equal(t, "the log's size", want.Must(n.Bytes(t.Context())), 0)
	})
}

func TestAnEphemeralEventReachesOnlyTheNodesThatWatchItsChannel(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ place, writer, reader *node) {
		want.Must(reader.Watch(t.Context(), channel("a")))
		want.Must(reader.Watch(t.Context(), channel("a*")))
		want.NoError(t, writer.SendEphemeral(t.Context(), message("a", "1")))
		want.Equal(t, "what the watcher got", dataOf(reader.takeEphemeral()), "1")
		want.Equal(t, "what the sender got", dataOf(writer.takeEphemeral()), "")

		reader.Unwatch(channel("a"))
		reader.Unwatch(channel("a*"))
		time.Sleep(2 * laneLinger)
		want.NoError(t, writer.SendEphemeral(t.Context(), message("a", "2")))
		want.Equal(t, "what it got after it left", dataOf(reader.takeEphemeral()), "")
	})
}

// Nodes of different releases share a bus during an upgrade.
func TestTheEphemeralSubject(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ place, writer, reader *node) {
		want.Must(reader.Watch(t.Context(), channel("news")))
		want.NoError(t, writer.link.Broadcast("cast.local.default.494", event.AppendEntry(nil, []*event.Event{message("news", "1")})))
		want.Equal(t, "the data", dataOf(reader.takeEphemeral()), "1")
	})
}

func TestAnEphemeralEventThatTheBusCannotCarryIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := sharedPlace().open(t, roomy)
		want.Refusal(t, n.SendEphemeral(t.Context(), message("a", filler(n.MaxEvent()>>10))), pubsub.TooLarge, "max_payload")
	})
}

func TestAnEphemeralSendWaitsWhileTheFanOutIsBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		soon, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		for range ephemeralQueue {
			want.NoError(t, n.SendEphemeral(soon, message("a", "1")))
		}
		want.Refusal(t, n.SendEphemeral(soon, message("a", "2")), pubsub.Unavailable, "deadline exceeded")
	})
}
