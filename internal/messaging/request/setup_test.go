package request_test

import (
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const respond = `"respond":true`

// clustered runs a test under synctest, on two nodes.
func clustered(t *testing.T, test func(t *testing.T, here, there *memgateway.Node)) {
	synctest.Test(t, func(t *testing.T) {
		server := memstore.NewServer()
		test(t, memgateway.Join(t, server), memgateway.Join(t, server))
	})
}

// anywhere runs a test on a lone gateway, and then with its responders on another node than its callers.
func anywhere(t *testing.T, test func(t *testing.T, here, there *memgateway.Node)) {
	t.Run("one node", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			n := memgateway.Start(t)
			test(t, n, n)
		})
	})
	t.Run("two nodes", func(t *testing.T) { clustered(t, test) })
}

// ask starts a request with the default timeout. The function that it returns waits for the outcome.
func ask(t *testing.T, n *memgateway.Node, channel, data string) func() (request.Reply, error) {
	var (
		reply request.Reply
		err   error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		in := service.Input{Channel: frame.Channel{Text: channel}, Data: []byte(data), Format: pubsub.JSON}
		reply, err = n.Service.Request(t.Context(), memgateway.Operator, in, 0)
	}()
	return func() (request.Reply, error) {
		<-done
		return reply, err
	}
}

func answered(t *testing.T, wait func() (request.Reply, error), data string) {
	t.Helper()
	reply, err := wait()
	want.NoError(t, err)
	want.Equal(t, "the reply", reply, request.Reply{Data: []byte(data)})
}

func refused(t *testing.T, wait func() (request.Reply, error), code pubsub.Code, text string) {
	t.Helper()
	_, err := wait()
	want.Refusal(t, err, code, text)
}

// asked demands that exactly one of two responders has a request. It returns that one first.
func asked(t *testing.T, a, b *memgateway.Client) (chosen, other *memgateway.Client, delivery string) {
	t.Helper()
	ofA, ofB := a.Take(), b.Take()
	want.Equal(t, "the number of requests", len(ofA)+len(ofB), 1)
	if len(ofA) == 1 {
		return a, b, ofA[0].Delivery
	}
	return b, a, ofB[0].Delivery
}
