package request

import (
	"context"
	"crypto/rand"
	"strings"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Responder is one subscription that takes requests.
type Responder struct {
	router  *Router
	id      string
	channel string
	send    Send
	ready   chan struct{}
	gone    chan struct{}

	mu   sync.Mutex
	open map[string]chan outcome // by delivery
}

// A Send passes a Y_REQUEST to a responder, or reports false if the responder may not see it. It must not block.
type Send func(frame.Fields) bool

// Join adds a responder. Requests wait for it until Start is called.
func (r *Router) Join(ctx context.Context, c pubsub.Channel, send Send) (*Responder, error) {
	if event.IsBroker(c) && c.IsPattern() {
		return nil, pubsub.Errorf(pubsub.BadRequest, "requests do not pass through the broker, so its pattern %s would get none; respond on one channel", c)
	}
	responder := &Responder{
		router: r, id: r.roster.NewID(), channel: c.String(), send: send,
		ready: make(chan struct{}), gone: make(chan struct{}), open: map[string]chan outcome{},
	}
	r.local.Store(responder.id, responder)
	if err := r.roster.Add(ctx, responder.id, topic(c, c.Name()), struct{}{}); err != nil {
		responder.Leave()
		return nil, err
	}
	return responder, nil
}

// Start lets requests through.
func (r *Responder) Start() { close(r.ready) }

// Leave removes the responder. Its open requests go to the next.
func (r *Responder) Leave() {
	r.router.local.Delete(r.id)
	r.router.roster.Remove(r.id)
	close(r.gone)
}

func (r *Responder) ask(ctx context.Context, o offer) (outcome, error) {
	delivery := r.id + "." + rand.Text()[:10]
	answer := make(chan outcome, 1)
	r.mu.Lock()
	busy := len(r.open) >= maxOpen
	r.open[delivery] = answer
	r.mu.Unlock()
	defer r.take(delivery)
	if busy {
		return outcome{Declined: true}, nil
	}

	f := frame.Fields{Type: frame.Request, Channel: r.channel, Delivery: delivery, Data: append([]byte{}, o.Data...), Format: o.Format}
	if o.Channel != r.channel {
		f.Topic = o.Channel
	}
	for ready := r.ready; ; {
		select {
		case <-ready:
			ready = nil // The request is sent once.
			if !r.send(f) {
				return outcome{Declined: true}, nil
			}
		case a := <-answer:
			return a, nil
		case <-r.gone:
			if len(answer) == 0 { // Otherwise it replied before it left, and the next pass takes the reply.
				return outcome{Declined: true}, nil
			}
		case <-ctx.Done():
			return outcome{}, ctx.Err()
		}
	}
}

func (r *Responder) take(delivery string) chan outcome {
	r.mu.Lock()
	defer r.mu.Unlock()
	answer := r.open[delivery]
	delete(r.open, delivery)
	return answer
}

// Owns reports whether a delivery was made to this responder.
func (r *Responder) Owns(delivery string) bool { return strings.HasPrefix(delivery, r.id+".") }

// Answer replies to a request, or with nil declines it. It ignores a request that has timed out.
func (r *Responder) Answer(delivery string, reply *Reply) {
	switch answer := r.take(delivery); {
	case answer == nil:
	case reply == nil:
		answer <- outcome{Declined: true}
	default:
		answer <- outcome{Reply: *reply}
	}
}
