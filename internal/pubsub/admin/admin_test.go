package admin_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/admin"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/source"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A call is one of the management API's, with everything but its caller filled in.
type call struct {
	name string
	do   func(*auth.Caller) error
}

// allCalls returns the calls in an order in which each can succeed.
func allCalls(ctx context.Context, a *admin.Admin, connection string) []call {
	paging := admin.Paging{Limit: 10}
	return []call{
		{"Define", func(c *auth.Caller) error { return errOf(a.Define(ctx, c, "jobs", channeldef.Definition{})) }},
		{"Inspect", func(c *auth.Caller) error { return errOf(a.Inspect(ctx, c, "jobs")) }},
		{"Channels", func(c *auth.Caller) error {
			_, _, err := a.Channels(ctx, c, paging)
			return err
		}},
		{"PutGroup", func(c *auth.Caller) error { return errOf(a.PutGroup(ctx, c, "jobs", "workers", group.Settings{})) }},
		{"Group", func(c *auth.Caller) error { return errOf(a.Group(ctx, c, "jobs", "workers")) }},
		{"ListGroups", func(c *auth.Caller) error { return errOf(a.ListGroups(ctx, c, "jobs")) }},
		{"Redrive", func(c *auth.Caller) error { return errOf(a.Redrive(ctx, c, "jobs", "workers")) }},
		{"DeleteGroup", func(c *auth.Caller) error { return a.DeleteGroup(ctx, c, "jobs", "workers") }},
		{"Remove", func(c *auth.Caller) error { return a.Remove(ctx, c, "jobs") }},
		{"Connections", func(c *auth.Caller) error {
			_, _, err := a.Connections(ctx, c, paging)
			return err
		}},
		{"Disconnect", func(c *auth.Caller) error { return a.Disconnect(ctx, c, connection) }},
		{"ListSources", func(c *auth.Caller) error { return errOf(a.ListSources(ctx, c, false)) }},
		{"Revoke", func(c *auth.Caller) error { return a.Revoke(ctx, c, "bob", "") }},
	}
}

func TestEveryCallNeedsAnAPIKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		withEveryRight := n.User("ann", `[{"channel":"*","allow":["subscribe","publish","consume","request","respond","presence"]}]`)
		for _, c := range allCalls(t.Context(), n.Admin, n.Connect(nil).ID) {
			want.Equal(t, c.name+" with no credential", pubsub.CodeOf(c.do(&auth.Caller{})), pubsub.Unauthorized)
			want.Equal(t, c.name+" with a token", pubsub.CodeOf(c.do(withEveryRight)), pubsub.Forbidden)
			want.Equal(t, c.name+" with a key", c.do(operator), nil)
		}
	})
}

func TestARefusedCallChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t)
		bob := n.Connect(n.User("bob", "[]"))
		for _, c := range allCalls(t.Context(), n.Admin, bob.ID) {
			want.Refusal(t, c.do(n.User("ann", "[]")), pubsub.Forbidden, "a token cannot manage")
			want.Refusal(t, errOf(n.Admin.Inspect(t.Context(), operator, "jobs")), pubsub.NotFound, "no definition")
			want.Equal(t, "the close code after "+c.name, bob.Closed(), 0)
		}
	})
}

func TestARevocationClosesConnectionsOnAnotherNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := startPair(t)
		c := there.Connect(there.User("ann", "[]"))
		want.NoError(t, here.Admin.Revoke(t.Context(), operator, "ann", ""))
		want.Equal(t, "the close code", c.Closed(), service.CloseRevoked)
	})
}

func TestSourcesAreCheckedOnlyOnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := memgateway.Start(t, memgateway.WithBroker("redis", memgateway.NewBroker()))
		status := source.Status{Adapter: "redis", Namespace: "default", State: source.Connected}
		want.Equal(t, "the sources", want.Must(n.Admin.ListSources(t.Context(), operator, false)), []source.Status{status})
		status.Findings = []pubsub.Finding{{Level: pubsub.OK, Message: "the server answers"}}
		want.Equal(t, "the checked sources", want.Must(n.Admin.ListSources(t.Context(), operator, true)), []source.Status{status})
	})
}
