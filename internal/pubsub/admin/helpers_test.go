package admin_test

import (
	"encoding/json"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/group"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/admin"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memgateway"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

var operator = memgateway.Operator

// startPair starts two nodes of one cluster.
func startPair(t *testing.T) (here, there *memgateway.Node) {
	server := memstore.NewServer()
	return memgateway.Join(t, server), memgateway.Join(t, server)
}

// errOf drops a call's value.
func errOf[V any](_ V, err error) error { return err }

// define stores a definition that is given as JSON.
func define(t *testing.T, n *memgateway.Node, channel, definition string) (admin.ChannelInfo, error) {
	var d channeldef.Definition
	want.NoError(t, json.Unmarshal([]byte(definition), &d))
	return n.Admin.Define(t.Context(), operator, channel, d)
}

// putGroup makes the group "workers", with a filter unless that is empty.
func putGroup(t *testing.T, n *memgateway.Node, channel, filter string) (group.Status, error) {
	return n.Admin.PutGroup(t.Context(), operator, channel, "workers", group.Settings{Filter: []byte(filter)})
}
