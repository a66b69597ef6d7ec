package forward_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

var errDown = errors.New("the broker is down")

// A broker notes what is published to it. Nobody can listen to it.
type broker struct {
	mu        sync.Mutex
	down      bool
	published []string
}

func (*broker) Connect(context.Context, pubsub.Receiver) (pubsub.Listener, error) {
	return nil, errDown
}
func (*broker) Close() error { return nil }

func (b *broker) Publish(_ context.Context, name string, m pubsub.Message) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.down {
		return errDown
	}
	b.published = append(b.published, name+" "+string(m.Data))
	return nil
}

func (b *broker) setDown(down bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.down = down
}

func (b *broker) got(t *testing.T, published ...string) {
	t.Helper()
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	want.Equal(t, "what the broker got", b.published, published)
}

func (b *broker) serve(c *memgateway.Config) { c.Brokers = map[string]pubsub.Adapter{"redis": b} }

func TestATargetThatIsDownCatchesUpAndDelaysNoOther(t *testing.T) {
	b := &broker{down: true}
	alone(t, func(t *testing.T, g gateway) {
		g.define("a", `{"forward":["redis:out","b"]}`)
		g.Publish("a", "1", "2")
		g.holds("b", "1", "2")
		time.Sleep(time.Minute)
		b.got(t)
		b.setDown(false)
		time.Sleep(5 * time.Second)
		b.got(t, "out 1", "out 2")
	}, b.serve)
}

func TestABrokerIsSentNoGap(t *testing.T) {
	b := &broker{}
	alone(t, func(t *testing.T, g gateway) {
		g.define("a", `{"forward":["redis:out"]}`)
		before := g.Log.Committed()
		g.store(&event.Event{Channel: "a", Kind: event.Gap, Reason: event.Upstream})
		g.Publish("a", "1")
		b.got(t, "out 1")
		want.Equal(t, "the events written to the log", g.Log.Committed()-before, 2)
	}, b.serve)
}
