package service

import (
	"cmp"
	"context"
	"time"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/request"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Message is a client's publish or request. Data in the JSON format must have been through [jsonx.Clean].
type Message struct {
	Channel     frame.Channel
	Data        []byte
	Format      pubsub.Format
	Key         string
	Transformer string
}

// A Receipt stands for a publish that is under way.
type Receipt struct {
	publish.Receipt
	Channel string // canonical
}

// Publish starts a publish, which the receipt waits for. Messages reach a channel in the order of these calls.
func (g *Gate) Publish(ctx context.Context, caller *auth.Caller, m Message) (Receipt, error) {
	c, _, err := g.permit(caller, m.Channel, auth.Publish)
	if err == nil {
		err = publish.CheckTarget(c)
	}
	if err == nil {
		err = g.parts.Sources.Check(ctx, c)
	}
	r := Receipt{Channel: c.String()}
	if err == nil {
		r.Receipt, err = g.parts.Publisher.Begin(ctx, publish.Message{Channel: c, Data: m.Data, Format: m.Format, Key: m.Key, Transformer: m.Transformer})
	}
	return r, err
}

// Request takes a message to one responder, and returns its reply. A timeout of zero is the default.
func (g *Gate) Request(ctx context.Context, caller *auth.Caller, m Message, timeout time.Duration) (request.Reply, error) {
	c, _, err := g.permit(caller, m.Channel, auth.Request)
	switch {
	case err != nil:
	case c.IsPattern():
		err = pubsub.Errorf(pubsub.InvalidChannel, "%s is a pattern; send a request to one channel", c)
	case timeout > request.MaxTimeout:
		err = pubsub.Errorf(pubsub.BadRequest, "a request's timeout may be %v at most", request.MaxTimeout)
	default:
		err = g.Limits.CheckMessage(len(m.Data))
	}
	if err != nil {
		return request.Reply{}, err
	}
	return g.parts.Requests.Ask(ctx, c, m.Data, m.Format, cmp.Or(timeout, request.DefaultTimeout))
}
