package request_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestARequestReachesOnlyItsResponderAndIsNotStored(t *testing.T) {
	anywhere(t, func(t *testing.T, here, there *memgateway.Node) {
		responder := there.Subscribe("sum", respond)
		bystander := there.Subscribe("sum", "")
		wait := ask(t, here, "sum", "[1,2]")
		f := responder.Expect("REQUEST")[0]
		want.Equal(t, "the request", []string{f.Channel, f.Topic, string(f.Data)}, []string{"sum", "", "[1,2]"})
		want.NoError(t, responder.Reply(f.Delivery, []byte("3"), nil))
		answered(t, wait, "3")
		bystander.Expect()
		here.Subscribe("sum", `"since":"oldest"`).Expect()
	})
}

func TestARespondersErrorReachesTheCaller(t *testing.T) {
	anywhere(t, func(t *testing.T, here, there *memgateway.Node) {
		responder := there.Subscribe("sum", respond)
		wait := ask(t, here, "sum", "1")
		want.NoError(t, responder.Reply(responder.Expect("REQUEST")[0].Delivery, nil, []byte(`"not a list"`)))
		want.Equal(t, "the reply", want.Must(wait()), request.Reply{Error: []byte(`"not a list"`)})
	})
}

func TestRepliesInAnyOrderReachTheirOwnCallers(t *testing.T) {
	anywhere(t, func(t *testing.T, here, there *memgateway.Node) {
		responder := there.Subscribe("echo", respond)
		first := ask(t, here, "echo", "1")
		early := responder.Expect("REQUEST")[0]
		second := ask(t, here, "echo", "2")
		for _, f := range []memgateway.Frame{responder.Expect("REQUEST")[0], early} {
			want.NoError(t, responder.Reply(f.Delivery, f.Data, nil))
		}
		answered(t, first, "1")
		answered(t, second, "2")
	})
}

func TestWithNoResponderTheCallerIsToldAtOnce(t *testing.T) {
	anywhere(t, func(t *testing.T, here, there *memgateway.Node) {
		there.Subscribe("sum", "")
		there.Subscribe("summary", respond)
		there.Subscribe("sum", respond).Drop()
		synctest.Wait()
		began := time.Now()
		refused(t, ask(t, here, "sum", "1"), pubsub.NoResponder, `"respond":true`)
		want.Equal(t, "the wait", time.Since(began), 0)
	})
}

func TestTheTimeoutCoversAllRespondersAndALateReplyIsIgnored(t *testing.T) {
	anywhere(t, func(t *testing.T, here, there *memgateway.Node) {
		a, b := there.Subscribe("sum", respond), there.Subscribe("sum", respond)
		began := time.Now()
		wait := ask(t, here, "sum", "1")
		first, silent, _ := asked(t, a, b)
		time.Sleep(time.Second)
		first.Drop()
		late := silent.Expect("REQUEST")[0]
		refused(t, wait, pubsub.Timeout, "within 5s")
		want.Equal(t, "the wait", time.Since(began), 5*time.Second)

		wait = ask(t, here, "sum", "2")
		next := silent.Expect("REQUEST")[0]
		want.NoError(t, silent.Reply(late.Delivery, []byte(`"late"`), nil))
		want.NoError(t, silent.Reply(next.Delivery, []byte("2"), nil))
		answered(t, wait, "2")
	})
}
