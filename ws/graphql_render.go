package ws

import (
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/transport/graphql"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Write implements [service.Transport]. Rendering takes too long for the fan-out, so it is left to WriteMore.
func (c *graphQLClient) Write(items []frame.Item) (done bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue = append(c.queue, items...)
	return false
}

// WriteMore implements [service.Transport].
func (c *graphQLClient) WriteMore() (done bool, err error) {
	c.mu.Lock()
	items := c.queue
	c.queue = nil
	c.mu.Unlock()
	written := c.send(func(buf []byte) []byte {
		for _, item := range items {
			for _, message := range c.render(item) {
				buf = append(appendHeader(buf, len(message)), message...)
			}
		}
		return buf
	})
	if written {
		return true, nil
	}
	return c.wire.WriteMore()
}

// render turns a frame into the protocol's messages.
func (c *graphQLClient) render(item frame.Item) [][]byte {
	if item.Tag == verbatim {
		return [][]byte{item.Body}
	}
	var f graphql.Frame
	_ = json.Unmarshal(item.Body, &f) // The gateway wrote it.
	if f.Type == frame.Ping {
		return [][]byte{graphQLMessage{Type: "ping", Payload: map[string]any{"cursor": f.Cursor}}.encode()}
	}
	c.mu.Lock()
	feed := c.feeds[item.Tag]
	c.mu.Unlock()
	if feed == nil { // It is completed, or this is an error that a close frame repeats.
		return nil
	}
	this := func(other *graphQLFeed) bool { return other == feed }
	if f.Type == frame.Error {
		c.remove(this)
		return [][]byte{graphQLMessage{"error", feed.id, graphql.Refusal(&pubsub.Error{Code: f.Code, Message: f.Message}).Errors}.encode()}
	}
	var messages [][]byte
	if result := feed.Render(&f); result != nil {
		messages = append(messages, graphQLMessage{"next", feed.id, result}.encode())
	}
	if f.Type == frame.Disconnected && *f.Reason != frame.Upstream && c.remove(this) != nil {
		messages = append(messages, graphQLMessage{Type: "complete", ID: feed.id}.encode())
	}
	return messages
}
