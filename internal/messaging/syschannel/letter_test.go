package syschannel

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestALetterDescribesItsEvent(t *testing.T) {
	for name, c := range map[string]struct {
		event    *event.Event
		letter   Letter
		expected string
	}{
		"stored": {
			storedJob(`{"id":1}`), Letter{Group: "workers", Reason: "why"},
			`{"channel":"jobs","group":"workers","reason":"why","cursor":"LOG-000000000007ffff","data":{"id":1}}`,
		},
		"under a group's pattern": {
			job("1"), Letter{Channel: "j*", Reason: "why"},
			`{"channel":"j*","topic":"jobs","reason":"why","data":1}`,
		},
		"text under a broker's pattern": {
			&event.Event{Channel: "redis:a.*", Topic: "redis:a.b", Data: []byte(`say "hi"`), Format: pubsub.Text}, Letter{Reason: "why"},
			`{"channel":"redis:a.*","topic":"redis:a.b","reason":"why","data":"say \"hi\""}`,
		},
		"bytes": {
			&event.Event{Channel: "jobs", Data: []byte{0xff}, Format: pubsub.Bytes}, Letter{Reason: "why"},
			`{"channel":"jobs","reason":"why","data":"/w==","encoding":"base64"}`,
		},
		"a marker": {
			&event.Event{Channel: "jobs", Kind: event.Gap}, Letter{Reason: "expired"},
			`{"channel":"jobs","reason":"expired","data":null}`,
		},
		"too large once it is encoded": {
			&event.Event{Channel: "jobs", Data: make([]byte, 3<<20), Format: pubsub.Bytes}, Letter{Reason: "why"},
			`{"channel":"jobs","reason":"why (its data is too large to repeat)","data":null}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			withNode(t, func(t *testing.T, n *node) {
				want.NoError(t, n.Report(t.Context(), Deadletter, c.event, c.letter, ""))
				n.holds(Deadletter, strings.Replace(c.expected, "LOG", string(n.log.ID()), 1))
			})
		})
	}
}

func TestReportsWithTheSameKeyCountAsOne(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		for _, key := range []string{"a", "a", "b", "", ""} {
			want.NoError(t, n.Report(t.Context(), Invalid, job("1"), Letter{}, key))
		}
		want.Equal(t, "the number of letters", len(n.written(Invalid)), 4)
	})
}

func TestAReportThatIsNotStoredIsAnError(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.link.SetFaults(memstore.Faults{CutOff: true})
		want.Refusal(t, n.Report(t.Context(), Invalid, job("1"), Letter{}, ""), pubsub.Unavailable, "out of reach")
		time.Sleep(2 * time.Second)
		want.Refusal(t, n.Report(t.Context(), Invalid, job("1"), Letter{}, ""), pubsub.Unavailable, "cannot reach")
	})
}

func TestAnErrorChannelNeverFeedsItselfOrTheOther(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		for _, e := range []*event.Event{{Channel: Deadletter}, {Channel: Invalid}, {Channel: "copies", FromError: true}} {
			want.NoError(t, n.Report(t.Context(), Deadletter, e, Letter{}, ""))
			n.Undecodable(e, "csv", errors.New("no header"))
		}
		time.Sleep(time.Second)
		n.holds("system:*")
	})
}

func TestATransformersFailureIsReportedOnceForAsLongAsItsEventLasts(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		other := start(t, n.server)
		for range 3 {
			n.Undecodable(storedJob("1"), "csv", errors.New("no header"))
			other.Undecodable(storedJob("1"), "csv", errors.New("no header"))
			time.Sleep(11 * time.Minute)
		}
		n.Undecodable(storedJob("1"), "xml", errors.New("no root"))
		time.Sleep(time.Second)
		const letter = `{"channel":"jobs","reason":"transformer %s","cursor":"%s","data":1}`
		cursor := n.log.ID().At(storedJob("1").Pos)
		n.holds(Invalid, fmt.Sprintf(letter, "csv: no header", cursor), fmt.Sprintf(letter, "xml: no root", cursor))
	})
}

func TestEachEphemeralEventThatATransformerFailsOnIsReported(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		n.Undecodable(job("1"), "csv", errors.New("no header"))
		n.Undecodable(job("2"), "csv", errors.New("no header"))
		time.Sleep(time.Second)
		const letter = `{"channel":"jobs","reason":"transformer csv: no header","data":%d}`
		n.holds(Invalid, fmt.Sprintf(letter, 1), fmt.Sprintf(letter, 2))
	})
}
