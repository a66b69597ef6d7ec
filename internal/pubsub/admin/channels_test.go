package admin_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/admin"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func channelNames(t *testing.T, n *memgateway.Node, p admin.Paging) (names []string, next string) {
	t.Helper()
	infos, next, err := n.Admin.Channels(t.Context(), operator, p)
	want.NoError(t, err)
	for _, info := range infos {
		names = append(names, info.Channel)
	}
	return names, next
}

func TestChannelsAreListedWithTheirCountsOverAllNodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		want.Must(define(t, there, "defined", `{"description":"Quiet"}`))
		want.Must(putGroup(t, there, "grouped", ""))
		for _, n := range []*memgateway.Node{here, there} {
			n.Subscribe("busy", "")
			n.Publish("busy", "1", "2")
		}
		time.Sleep(time.Second) // The connections are reported, which must not list system:connections.
		infos, _, err := here.Admin.Channels(t.Context(), operator, admin.Paging{Limit: 10})
		want.NoError(t, err)
		want.Equal(t, "the channels", infos, []admin.ChannelInfo{
			{Channel: "busy", Subscribers: 2, Events: 4},
			{Channel: "defined", Defined: true, Definition: channeldef.Definition{Description: "Quiet"}},
			{Channel: "grouped", Groups: 1},
		})
	})
}

func TestPagesOfChannelsLeaveNoneOutWhicheverNodeHasThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		here.Publish("other", "1")
		here.Publish("room:4", "1")
		for _, channel := range []string{"room:1", "room:2", "room:3"} {
			there.Publish(channel, "1")
		}
		names, next := channelNames(t, here, admin.Paging{Match: "room:", Limit: 2})
		want.Equal(t, "the first page", names, []string{"room:1", "room:2"})
		names, next = channelNames(t, here, admin.Paging{Match: "room:", Limit: 2, After: next})
		want.Equal(t, "the second page", names, []string{"room:3", "room:4"})
		want.Equal(t, "what follows the last page", next, "")
	})
}

func TestInspectFindsOnlyTheChannelItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		n.Publish("room:10", "1")
		want.Refusal(t, errOf(n.Admin.Inspect(t.Context(), operator, "room:1")), pubsub.NotFound, "room:1 has no definition")
		want.Equal(t, "the channel", want.Must(n.Admin.Inspect(t.Context(), operator, "local:room:10")), admin.ChannelInfo{Channel: "room:10", Events: 1})
	})
}

func TestADefinitionHoldsOnEveryNodeOnceDefineReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		there.Link.SetFaults(memstore.Faults{HoldTails: true, Stream: "state"})
		time.AfterFunc(500*time.Millisecond, func() { there.Link.SetFaults(memstore.Faults{}) })
		want.Must(define(t, here, "jobs", `{"schema":{"required":["id"]}}`))
		want.Refusal(t, errOf(there.TryPublish(operator, "jobs", "{}", "")), pubsub.InvalidMessage, "id")
	})
}

func TestAForwardIsStoredOnceInItsCanonicalSpellingAndCopiesOnlyLaterEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		audit := n.Subscribe("audit", "")
		n.Publish("jobs", "1")
		info := want.Must(define(t, n, "jobs", `{"forward":["local:audit","audit"]}`))
		want.Equal(t, "the forwards", info.Forward, []string{"audit"})
		n.Publish("jobs", "2")
		time.Sleep(time.Second)
		audit.Expect("2")
	})
}

func TestAPinnedChannelIsListenedToOnceDefineReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := memgateway.NewBroker()
		n := memgateway.Start(t, memgateway.WithBroker("redis", broker))
		want.Must(define(t, n, "redis:a", `{"pinned":true}`))
		want.Equal(t, "the broker's subscriptions", broker.Subscriptions(), []string{"a"})

		broker.Refuse("b", pubsub.Errorf(pubsub.Forbidden, "the ACL does not list the channel"))
		want.Refusal(t, errOf(define(t, n, "redis:b", `{"pinned":true}`)), pubsub.Forbidden, "ACL")
		broker.SetDown(true)
		want.NoError(t, errOf(define(t, n, "redis:c", `{"pinned":true}`)))
	})
}

func TestADefinitionThatCannotWorkIsRefusedAndNotStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t, memgateway.WithDatabase(&memgateway.Database{}))
		want.Must(putGroup(t, n, "grouped", ""))
		for _, c := range []struct {
			channel, definition string
			code                pubsub.Code
			text                string
		}{
			{"redis:a", `{}`, pubsub.UnknownNamespace, "--redis"},
			{"a", `{"transformer":"missing"}`, pubsub.BadRequest, "no transformer"},
			{"a", `{"schema":{"type":7}}`, pubsub.BadRequest, "schema cannot be used"},
			{"cdc:todos", `{"schema":{}}`, pubsub.BadRequest, "cdc channels take none"},
			{"cdc:todos", `{"history":false}`, pubsub.BadRequest, "cdc channels take none"},
			{"system:invalid", `{"deadletter":true}`, pubsub.BadRequest, "system channels take none"},
			{"a", `{"history":false,"forward":["b"]}`, pubsub.BadRequest, "cannot have history: false"},
			{"grouped", `{"history":false}`, pubsub.BadRequest, "cannot have history: false"},
			{"a", `{"forward":["b"` + strings.Repeat(`,"b"`, 64) + `]}`, pubsub.TooLarge, "64 others"},
			{"a", `{"forward":["cdc:todos"]}`, pubsub.ReadOnly, "forward: "},
			{"a", `{"forward":["b:*"]}`, pubsub.InvalidChannel, "forward: "},
			{"a", `{"forward":["redis:b"]}`, pubsub.UnknownNamespace, "forward: "},
			{"a", `{"forward":["a"]}`, pubsub.BadRequest, "loop"},
		} {
			want.Refusal(t, errOf(define(t, n, c.channel, c.definition)), c.code, c.text)
		}
		want.Equal(t, "the definitions", len(n.Admin.Catalog.All()), 0)
	})
}

func TestRemoveEndsWhatNamesTheChannelAndKeepsItsEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		want.Must(define(t, here, "jobs", `{"schema":{"type":"number"}}`))
		there.Publish("jobs", "1")
		subscriber, member, onPattern := there.Subscribe("jobs", ""), there.Subscribe("jobs", `"group":"workers"`), there.Subscribe("job*", "")
		want.NoError(t, here.Admin.Remove(t.Context(), operator, "jobs"))
		subscriber.Expect("DISCONNECTED:deleted")
		member.Expect("DISCONNECTED:deleted")
		want.Refusal(t, here.Admin.Remove(t.Context(), operator, "jobs"), pubsub.NotFound, "no definition, subscriber, group")

		there.Publish("jobs", `"no number"`)
		onPattern.Expect(`"no number"`)
		here.Subscribe("jobs", `"since":"oldest"`).Expect("1", `"no number"`)
	})
}

func TestANodeThatIsCutOffDoesNotListStaleChannels(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Join(t, memstore.NewServer())
		want.Must(define(t, n, "jobs", "{}"))
		n.Link.SetFaults(memstore.Faults{CutOff: true})
		time.Sleep(10 * time.Second)
		want.Equal(t, "the code", pubsub.CodeOf(errOf(n.Admin.Inspect(t.Context(), operator, "jobs"))), pubsub.Unavailable)
	})
}
