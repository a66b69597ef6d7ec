package eventlog

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestActivityCountsMessagesButNotMarkersOrRepeats(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.writeWithKey("a", "1", "k")
		n.writeWithKey("a", "1", "k")
		n.write("a", "2")
		want.NoError(t, n.SendEphemeral(t.Context(), message("b", "1")))
		want.Must(n.submit(&event.Event{Origin: event.Local, Channel: "c", Kind: event.Gap}, "").Wait(t.Context()))
		want.Equal(t, "the activity", n.Activity(), map[string]uint64{"a": 2, "b": 1})

		n.ForgetActivity("a")
		want.Equal(t, "the activity without a", n.Activity(), map[string]uint64{"b": 1})
	})
}

func TestAQuietChannelLeavesTheActivity(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		n.write("quiet", "1")
		for range 4 {
			time.Sleep(activeFor / 2)
			n.write("busy", "1")
		}
		want.Equal(t, "the activity", n.Activity(), map[string]uint64{"busy": 4})
	})
}

func TestActivityIsKeptForABoundedNumberOfChannels(t *testing.T) {
	var a activity
	for i := range activeChannels + 10 {
		a.count([]*event.Event{{Channel: strconv.Itoa(i)}})
	}
	want.Equal(t, "the number of channels", len(a.channels), activeChannels)
}
