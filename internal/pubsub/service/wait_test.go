package service_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// startDown starts a gateway whose Redis is down.
func startDown(t *testing.T) (*memgateway.Node, *memgateway.Broker) {
	broker := memgateway.NewBroker()
	broker.SetDown(true)
	return memgateway.Start(t, memgateway.WithBroker("redis", broker)), broker
}

func bringBack(broker *memgateway.Broker) {
	broker.SetDown(false)
	time.Sleep(retried)
}

func TestASubscriptionWaitsForItsSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := startDown(t)
		c := subscribeAs(t, n, memgateway.Operator, "redis:a", "")
		time.Sleep(time.Minute)
		c.Expect("DISCONNECTED:upstream")
		want.NoError(t, c.TrySubscribe("redis:a", ""))
		c.Expect("DISCONNECTED:upstream")
		bringBack(broker)
		broker.Send("a", "1")
		c.Expect("CONNECTED", `"1"`)
	})
}

func TestAWaitingSubscriptionStillResumesFromItsCursor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &memgateway.Database{}
		n := memgateway.Start(t, memgateway.WithDatabase(db))
		cursor := history(t, n, "cdc:todos", "").cursor
		db.Insert(memgateway.Todo{ID: 1})
		synctest.Wait()
		db.SetDown(true)
		db.Delete(1)
		c := subscribeAs(t, n, memgateway.Operator, "cdc:todos", since(cursor))
		c.Expect("DISCONNECTED:upstream")
		db.SetDown(false)
		time.Sleep(retried)
		c.ExpectChanges("CONNECTED", `insert {"id":1,"owner":0,"title":""}`, `delete {"id":1}`)
	})
}

func TestAWaitingSubscriptionCanBeEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := startDown(t)
		c := subscribeAs(t, n, memgateway.Operator, "redis:a", "")
		want.NoError(t, c.Unsubscribe(frame.Channel{Text: "redis:a"}, nil, nil))
		bringBack(broker)
		broker.Send("a", "1")
		c.Expect("DISCONNECTED:upstream", "DISCONNECTED:unsubscribed")
	})
}

func TestAWaitingSubscriptionOpensUnderTheLatestToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := startDown(t)
		c := subscribeAs(t, n, n.User("ann", grant("redis:a", auth.Subscribe)), "redis:a", `"transformer":"json"`)
		refresh(t, c, grant("redis:a", auth.Subscribe, annsTitles))
		bringBack(broker)
		broker.Send("a", `{"owner":2,"title":"a"}`, `{"owner":1,"title":"b"}`)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", `{"title":"b"}`)
	})
}

func TestAWaitingSubscriptionEndsIfItsSourceThenRefusesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := startDown(t)
		c := subscribeAs(t, n, memgateway.Operator, "redis:a", "")
		broker.Refuse("a", pubsub.Errorf(pubsub.Forbidden, "the ACL does not list the channel"))
		bringBack(broker)
		c.Expect("DISCONNECTED:upstream", "ERROR:forbidden", "DISCONNECTED:forbidden")
	})
}

func TestAWaitingMemberJoinsItsGroupOnceTheSourceIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, broker := startDown(t)
		c := subscribeAs(t, n, memgateway.Operator, "redis:a", `"group":"workers"`)
		bringBack(broker)
		broker.Send("a", "1")
		time.Sleep(time.Second)
		c.Expect("DISCONNECTED:upstream", "CONNECTED", `"1"`)
	})
}
