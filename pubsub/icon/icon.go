// Package icon connects a gateway to the blocks and event logs of an ICON node.
// A name is one of:
//
//	block
//	block?event=Transfer(Address,Address,int)
//	event?event=Transfer(Address,Address,int)&addr=cx…&from_height=42
//
// A node can replay blocks, so an outage leaves no gap. Each name uses one of the
// node's streams, and a node allows 10 streams by default.
package icon

import (
	"context"
	"fmt"
	"time"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Config says how to reach one node.
type Config struct {
	// URL is the node's base URL, such as https://node.example. For a network other
	// than icon_dex, append /api/v3/<network>. There is no default.
	URL string
	// PublisherConnections is ignored: a chain's channels are read-only.
	PublisherConnections int
}

type adapter struct {
	node *node
	// stallAfter is how long a stream may stay silent while the node has newer blocks.
	stallAfter time.Duration
}

// New checks the configuration and does not connect. The adapter is also a [pubsub.Checker].
func New(c Config) (pubsub.Adapter, error) {
	n, err := newNode(c.URL)
	if err != nil {
		return nil, fmt.Errorf("icon: %w", err)
	}
	return &adapter{node: n, stallAfter: 5 * time.Second}, nil
}

func (a *adapter) Publish(context.Context, string, pubsub.Message) error {
	return pubsub.Errorf(pubsub.ReadOnly, "icon channels carry a chain's blocks and logs, and take no messages; send a transaction to the node instead")
}

func (a *adapter) Close() error {
	a.node.client.CloseIdleConnections()
	return nil
}
