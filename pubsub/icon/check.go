package icon

import (
	"context"
	"errors"
	"fmt"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func (a *adapter) Check(ctx context.Context) []pubsub.Finding {
	tip, err := a.node.tip(ctx)
	if err != nil {
		return []pubsub.Finding{failed(err, "check that the URL is an ICON node's, and that the node and its chain are running")}
	}
	findings := []pubsub.Finding{{Level: pubsub.OK, Message: fmt.Sprintf("the node answers, and its chain is at block %d", tip)}}

	// An event stream needs the most from a node, because it asks for both logs and progress frames.
	name := iconname.Name{Source: iconname.Event, Filters: []iconname.Filter{{Event: "ICXTransfer(Address,Address,int)"}}}
	conn, err := a.node.open(ctx, name, tip+1)
	if err != nil {
		return append(findings, failed(err, "use a node that serves WebSocket streams with logs and progress, and let any proxy before it pass upgrades"))
	}
	closeNow(conn)
	return append(findings, pubsub.Finding{Level: pubsub.OK, Message: "the node opened a stream"})
}

// failed returns the finding for an error. The given fix is used unless the error has a more specific one.
func failed(err error, fix string) pubsub.Finding {
	switch {
	case errors.Is(err, errNoNetwork):
		fix = "end the URL with /api/v3/<network>, naming the chain's channel on the node; it is icon_dex on ICON's own chains"
	case refusedWith(err, codeTooManyStreams):
		fix = "close other streams, or raise the node's limit: goloop system config wsMaxSession 100"
	}
	return pubsub.Finding{Level: pubsub.Failure, Message: err.Error(), Fix: fix}
}
