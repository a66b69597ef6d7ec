package natsstore

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	timeoutHeader = "Timeout"
	// maxCalls bounds the calls from other nodes that one method runs at once.
	maxCalls = 4096
)

// ErrNobody means that no node serves a method at that address just now.
var ErrNobody = &pubsub.Error{Code: pubsub.Unavailable, Message: "no gateway node serves this just now; try again"}

// A Method is a call between nodes, by name. An address says whose: a node's id,
// or the role that a node holds. A method that this process serves is called directly.
type Method[Req, Resp any] string

type answer[Resp any] struct {
	Value Resp          `json:"value"`
	Error *pubsub.Error `json:"error,omitempty"`
}

func (m Method[Req, Resp]) subject(c *Conn, address string) string {
	return c.Subject("call." + string(m) + "." + address)
}

// Serve answers calls, concurrently, until stop is called. Stop ends the calls
// from other nodes and waits for them. Of several nodes that serve one address, one gets each call.
func (m Method[Req, Resp]) Serve(c *Conn, address string, fn func(context.Context, Req) (Resp, error)) (stop func()) {
	subject := m.subject(c, address)
	c.handlers.Store(subject, fn)
	if c.Embedded() {
		return func() { c.handlers.Delete(subject) }
	}
	ctx, cancel := context.WithCancel(context.Background())
	var (
		mu    sync.Mutex // orders the last wg.Go before wg.Wait
		wg    sync.WaitGroup
		slots = make(chan struct{}, maxCalls)
	)
	sub, err := c.NATS.QueueSubscribe(subject, "gateways", func(request *nats.Msg) {
		mu.Lock()
		defer mu.Unlock()
		if ctx.Err() != nil || len(slots) == maxCalls {
			respond(c, request, answer[Resp]{Error: ErrNobody})
			return
		}
		slots <- struct{}{}
		wg.Go(func() {
			defer func() { <-slots }()
			respond(c, request, handle(ctx, request, fn))
		})
	})
	if err != nil { // Only a closed connection refuses a subscription.
		c.opts.Log.Error("cannot serve other nodes", "method", m, "error", err)
	}
	return func() {
		c.handlers.Delete(subject)
		_ = sub.Unsubscribe() // It fails only if the connection is gone.
		mu.Lock()
		cancel()
		mu.Unlock()
		wg.Wait()
	}
}

func handle[Req, Resp any](ctx context.Context, request *nats.Msg, fn func(context.Context, Req) (Resp, error)) (a answer[Resp]) {
	var req Req
	timeout, err := time.ParseDuration(request.Header.Get(timeoutHeader))
	if err == nil {
		err = json.Unmarshal(request.Data, &req)
	}
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		a.Value, err = fn(ctx, req)
	}
	if err != nil {
		a.Error = &pubsub.Error{Code: pubsub.CodeOf(err), Message: err.Error()}
	}
	return a
}

func respond[Resp any](c *Conn, request *nats.Msg, a answer[Resp]) {
	data, err := jsonx.Marshal(a)
	if err == nil {
		err = c.CheckSize(len(data))
	}
	if err != nil {
		respond(c, request, answer[*struct{}]{Error: &pubsub.Error{Code: pubsub.CodeOf(err), Message: err.Error()}})
		return
	}
	_ = request.Respond(data) // The caller times out.
}

// Call asks whoever serves the address, and waits for the answer at most for timeout.
func (m Method[Req, Resp]) Call(ctx context.Context, c *Conn, address string, timeout time.Duration, req Req) (Resp, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	subject := m.subject(c, address)
	if local, ok := c.handlers.Load(subject); ok {
		return local.(func(context.Context, Req) (Resp, error))(ctx, req)
	}
	var a answer[Resp]
	if c.Embedded() {
		return a.Value, ErrNobody
	}
	data, err := jsonx.Marshal(req)
	if err == nil {
		err = c.CheckSize(len(data))
	}
	if err != nil {
		return a.Value, err
	}
	reply, err := c.NATS.RequestMsgWithContext(ctx, &nats.Msg{Subject: subject, Header: nats.Header{timeoutHeader: {timeout.String()}}, Data: data})
	if errors.Is(err, nats.ErrNoResponders) {
		return a.Value, ErrNobody
	}
	if err != nil {
		return a.Value, pubsub.Errorf(pubsub.Unavailable, "another gateway node did not answer (%v); try again", err)
	}
	if err := json.Unmarshal(reply.Data, &a); err != nil || a.Error == nil {
		return a.Value, err
	}
	if *a.Error == *ErrNobody {
		return a.Value, ErrNobody
	}
	return a.Value, a.Error
}

// CallPatiently is Call, tried again for about a second while nobody serves the
// address, which is as long as a start or a handover takes.
func (m Method[Req, Resp]) CallPatiently(ctx context.Context, c *Conn, address string, timeout time.Duration, req Req) (Resp, error) {
	for pause := time.Millisecond; ; pause *= 2 {
		resp, err := m.Call(ctx, c, address, timeout, req)
		if !errors.Is(err, ErrNobody) || pause > 600*time.Millisecond || !backoff.Sleep(ctx, pause) {
			return resp, err
		}
	}
}

// ServedHere reports whether this process serves the address.
func (m Method[Req, Resp]) ServedHere(c *Conn, address string) bool {
	_, ok := c.handlers.Load(m.subject(c, address))
	return ok
}
