// Package request takes a request to one responder, on any node, and brings its reply back.
package request

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/event"
	"github.com/ratatosk-gateway/ratatosk/internal/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/jet"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The bounds of a request's timeout.
const (
	DefaultTimeout = 5 * time.Second
	MaxTimeout     = 5 * time.Minute
)

// maxOpen bounds the requests that one responder has not answered. It is passed over for more.
const maxOpen = 1024

const offerMethod jet.Method[offer, outcome] = "request"

type offer struct {
	Responder, Channel string
	Data               []byte
	Format             pubsub.Format
}

type outcome struct {
	Reply
	Declined bool `json:"declined"`
}

// A Reply is a responder's answer: data, or an error.
type Reply struct {
	Data  json.RawMessage `json:"data,omitempty"`
	Error json.RawMessage `json:"error,omitempty"`
}

// A Router knows every node's responders.
type Router struct {
	node   *cluster.Node
	roster *cluster.Roster[struct{}]
	turn   atomic.Uint64
	local  sync.Map // id → *Responder
}

// New returns a router.
func New(node *cluster.Node) *Router {
	return &Router{node: node, roster: cluster.NewRoster[struct{}](node, "responder", nil)}
}

// Run takes requests for this node's responders until ctx ends.
func (r *Router) Run(ctx context.Context) {
	defer offerMethod.Serve(r.node.Conn, r.node.ID, func(ctx context.Context, o offer) (outcome, error) {
		if responder, ok := r.local.Load(o.Responder); ok {
			return responder.(*Responder).ask(ctx, o)
		}
		return outcome{Declined: true}, nil
	})()
	<-ctx.Done()
}

// topic spells a channel so that a prefix of its name gives that pattern's topic.
func topic(c pubsub.Channel, name string) string { return event.OriginOf(c) + ":" + name }

func (r *Router) responders(c pubsub.Channel) []*cluster.Entry[struct{}] {
	found := r.roster.On(topic(c, c.Name()))
	for n := range len(c.Name()) + 1 {
		found = append(found, r.roster.On(topic(c, c.Name()[:n]+"*"))...)
	}
	slices.SortFunc(found, func(a, b *cluster.Entry[struct{}]) int { return strings.Compare(a.ID, b.ID) })
	return found
}

// Ask offers a request to a channel's responders, one at a time, until one replies.
func (r *Router) Ask(ctx context.Context, c pubsub.Channel, data []byte, format pubsub.Format, timeout time.Duration) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	turn, tried := int(r.turn.Add(1)%math.MaxInt32), map[string]bool{}
	for synced := false; ; {
		left := slices.DeleteFunc(r.responders(c), func(e *cluster.Entry[struct{}]) bool { return tried[e.ID] })
		if len(left) == 0 && synced {
			return Reply{}, noResponder(c, len(tried))
		}
		var (
			answer = outcome{Declined: true}
			err    error
		)
		if len(left) == 0 { // One may have joined another node a moment ago.
			synced, err = true, r.roster.Sync(ctx)
		} else {
			next := left[turn%len(left)]
			tried[next.ID] = true
			answer, err = offerMethod.Call(ctx, r.node.Conn, next.Node, timeout, offer{next.ID, c.String(), data, format})
		}
		switch {
		case errors.Is(err, jet.ErrNobody):
		case err != nil && ctx.Err() != nil:
			return Reply{}, pubsub.Errorf(pubsub.Timeout, "no reply came on %s within %v; give a longer timeout, or look at the responder", c, timeout)
		case err != nil || !answer.Declined:
			return answer.Reply, err
		}
	}
}

func noResponder(c pubsub.Channel, tried int) error {
	if tried > 0 {
		return pubsub.Errorf(pubsub.NoResponder, "all %d responders on %s declined the request or left", tried, c)
	}
	return pubsub.Errorf(pubsub.NoResponder, `nobody responds on %s; subscribe to it with "respond":true`, c)
}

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

// A Send passes a Y_REQUEST to a responder, or reports false if that may not see it. It must not block.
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
	delivery, answer := r.id+"."+rand.Text()[:10], make(chan outcome, 1)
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
			if ready = nil; !r.send(f) {
				return outcome{Declined: true}, nil
			}
		case a := <-answer:
			return a, nil
		case <-r.gone:
			if len(answer) == 0 { // Else it replied, and then left.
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

// Answer replies to a request, or with nil declines it. One that has timed out is passed over.
func (r *Responder) Answer(delivery string, reply *Reply) {
	switch answer := r.take(delivery); {
	case answer == nil:
	case reply == nil:
		answer <- outcome{Declined: true}
	default:
		answer <- outcome{Reply: *reply}
	}
}
