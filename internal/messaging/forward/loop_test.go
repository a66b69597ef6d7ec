package forward_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestALoopIsRefused(t *testing.T) {
	alone(t, func(t *testing.T, g gateway) {
		g.define("a", `{"forward":["b"]}`)
		want.Refusal(t, g.tryDefine("b", `{"forward":["a"]}`), pubsub.BadRequest, "b → a → b")
		g.Publish("a", "1")
		g.holds("a", "1")
	})
}

func TestALoopThatTwoNodesMadeAtOnceWaitsUntilItIsBroken(t *testing.T) {
	clustered(t, func(t *testing.T, leader, other gateway) {
		leader.Link.SetFaults(memstore.Faults{HoldWrites: true, Stream: "state"})
		defined := make(chan error)
		go func() { defined <- leader.tryDefine("a", `{"forward":["b"]}`) }()
		synctest.Wait()
		other.define("b", `{"forward":["a"]}`)
		leader.Link.SetFaults(healthy)
		want.NoError(t, <-defined)

		leader.Publish("a", "1")
		time.Sleep(time.Minute)
		leader.holds("a", "1")
		leader.holds("b")

		other.define("b", `{}`)
		time.Sleep(5 * time.Second)
		leader.holds("b", "1")
	})
}

func TestACopyOfALetterThatFailsAgainMakesNoNewLetter(t *testing.T) {
	alone(t, func(t *testing.T, g gateway) {
		g.define("numbers", `{"schema":{"type":"number"}}`)
		g.define("errors", `{"forward":["numbers"]}`)
		g.define(syschannel.Invalid, `{"forward":["errors"]}`)
		g.define("a", `{"forward":["numbers"]}`)
		copies := g.Subscribe("errors", "")
		g.Publish("a", `"text"`)
		g.onlyLetter(`"text"`, "forward to numbers: ")
		want.Equal(t, "the number of copies", len(copies.Take()), 1)
	})
}
