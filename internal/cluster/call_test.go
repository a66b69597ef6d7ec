package cluster

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const greet Method[string, string] = "greet"

// desk is the address at which most tests serve greet.
const desk = "desk"

func hello(_ context.Context, name string) (string, error) { return "hello " + name, nil }

func hang(ctx context.Context, _ string) (string, error) {
	<-ctx.Done()
	return "", ctx.Err()
}

func (n *testNode) call(name string) (string, error) {
	return greet.Call(n.t.Context(), n.Node, desk, time.Second, name)
}

func isNobody(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, ErrNobody) {
		t.Fatalf("got the error %v, want ErrNobody", err)
	}
}

func TestACallReachesTheNodeThatServesItsAddress(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		stop := greet.Serve(a.Node, desk, hello)
		for _, n := range []*testNode{a, b} {
			want.Equal(t, "the answer", want.Must(n.call("ann")), "hello ann")
			want.Equal(t, "whether it is served here", greet.ServedHere(n.Node, desk), n == a)
		}
		_, err := greet.Call(t.Context(), b.Node, "elsewhere", time.Second, "ann")
		isNobody(t, err)

		stop()
		for _, n := range []*testNode{a, b} {
			_, err := n.call("ann")
			isNobody(t, err)
		}
	})
}

func TestALoneGatewaysCallsNeedNoStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, memstore.NewServer().Embedded())
		n.link.SetFaults(cutOff)
		stop := greet.Serve(n.Node, desk, hello)
		want.Equal(t, "the answer", want.Must(n.call("ann")), "hello ann")
		stop()
		_, err := n.call("ann")
		isNobody(t, err)
	})
}

func TestAnErrorKeepsItsCodeAndMessageBetweenNodes(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		failures := map[string]error{"coded": pubsub.Errorf(pubsub.NotFound, "no such guest"), "plain": errors.New("it broke"), "nobody": ErrNobody}
		defer greet.Serve(a.Node, desk, func(_ context.Context, name string) (string, error) { return "", failures[name] })()
		_, err := b.call("coded")
		want.Refusal(t, err, pubsub.NotFound, "no such guest")
		_, err = b.call("plain")
		want.Refusal(t, err, pubsub.Unavailable, "it broke")
		_, err = b.call("nobody")
		isNobody(t, err)
	})
}

func TestARequestOrAnswerThatTheBusCannotCarryIsRefused(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		huge := strings.Repeat("x", a.link.MaxPayload())
		defer greet.Serve(a.Node, desk, func(_ context.Context, name string) (string, error) {
			if name == huge {
				t.Error("the large request was sent")
			}
			return huge, nil
		})()
		for _, name := range []string{huge, "ann"} {
			_, err := b.call(name)
			want.Refusal(t, err, pubsub.TooLarge, "max_payload")
		}
	})
}

func TestATimeoutEndsTheCallOnBothNodes(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		began := time.Now()
		handled := make(chan time.Duration, 1)
		defer greet.Serve(a.Node, desk, func(ctx context.Context, name string) (string, error) {
			defer func() { handled <- time.Since(began) }()
			return hang(ctx, name)
		})()
		_, err := b.call("ann")
		want.Refusal(t, err, pubsub.Unavailable, "deadline exceeded")
		want.Equal(t, "the caller's wait", time.Since(began), time.Second)
		want.Equal(t, "the handler's time", <-handled, time.Second)
	})
}

func TestStopCancelsTheCallsFromOtherNodes(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		time.AfterFunc(time.Millisecond, greet.Serve(a.Node, desk, hang))
		_, err := b.call("ann")
		want.Refusal(t, err, pubsub.Unavailable, "canceled")
	})
}

func TestAMethodRunsABoundedNumberOfCallsAtOnce(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		proceed := make(chan struct{})
		defer greet.Serve(a.Node, desk, func(ctx context.Context, name string) (string, error) {
			select {
			case <-proceed:
			case <-ctx.Done():
			}
			return hello(ctx, name)
		})()
		var callers sync.WaitGroup
		for range maxCalls {
			callers.Go(func() {
				if _, err := b.call("ann"); err != nil {
					t.Errorf("a call within the bound failed: %v", err)
				}
			})
		}
		synctest.Wait()
		_, err := b.call("one too many")
		close(proceed)
		callers.Wait()
		isNobody(t, err)
		synctest.Wait()
		want.Equal(t, "the answer afterwards", want.Must(b.call("ann")), "hello ann")
	})
}

func TestCallLeaderWaitsAboutASecondForAHandover(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		began := time.Now()
		_, err := greet.CallLeader(t.Context(), b.Node, desk, time.Second, "ann")
		isNobody(t, err)
		want.Equal(t, "the wait for nobody", time.Since(began).Round(time.Second), time.Second)

		answer := make(chan string, 1)
		go func() {
			text, _ := greet.CallLeader(t.Context(), b.Node, desk, time.Second, "ann")
			answer <- text
		}()
		time.Sleep(500 * time.Millisecond)
		defer greet.Serve(a.Node, desk, hello)()
		want.Equal(t, "the answer", <-answer, "hello ann")
	})
}

func TestCallLeaderDoesNotRepeatACallThatWasHandled(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, _ *memstore.Server, a, b *testNode) {
		calls := 0
		defer greet.Serve(a.Node, desk, func(context.Context, string) (string, error) {
			calls++
			return "", errors.New("it broke")
		})()
		_, err := greet.CallLeader(t.Context(), b.Node, desk, time.Second, "ann")
		want.Refusal(t, err, pubsub.Unavailable, "it broke")
		want.Equal(t, "the number of calls", calls, 1)
	})
}

func TestCallAllSaysWhetherEveryLivingNodeAnswered(t *testing.T) {
	withTwoNodes(t, func(t *testing.T, server *memstore.Server, a, b *testNode) {
		defer greet.Serve(a.Node, a.ID, func(context.Context, string) (string, error) { return "a", nil })()
		defer greet.Serve(b.Node, b.ID, func(context.Context, string) (string, error) { return "b", nil })()
		c := start(t, server.Connect())
		check := func(expected bool) {
			t.Helper()
			answers, complete := greet.CallAll(t.Context(), a.Node, "")
			slices.Sort(answers)
			want.Equal(t, "the answers", answers, []string{"a", "b"})
			want.Equal(t, "whether they are complete", complete, expected)
		}
		check(true) // The third node does not serve the method yet, so it has nothing to say.
		defer greet.Serve(c.Node, c.ID, hang)()
		check(false)
	})
}
