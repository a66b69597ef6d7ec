package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// maxCalls bounds the calls from other nodes that one method runs at once.
const maxCalls = 4096

// ErrNobody means that no node serves a method at that address just now.
var ErrNobody = &pubsub.Error{Code: pubsub.Unavailable, Message: "no gateway node serves this just now; try again"}

// handover retries for about a second, which is as long as a start or a change of leader takes.
var handover = backoff.Policy{Window: 2 * time.Millisecond, Doublings: 9, Slots: 1, Tries: 11}

// A Method is a call between nodes, by name. It is served at an address: a node's id,
// or a role that some node holds. Requests and responses travel as JSON, unless this
// node serves the address itself.
type Method[Req, Resp any] string

type response[Resp any] struct {
	Value Resp          `json:"value"`
	Error *pubsub.Error `json:"error,omitempty"`
}

func (m Method[Req, Resp]) subject(address string) string { return "call." + string(m) + "." + address }

// Serve answers calls concurrently until stop is called. Stop cancels the calls from
// other nodes, and waits for them. If several nodes serve one address, one of them gets each call.
func (m Method[Req, Resp]) Serve(n *Node, address string, handle func(context.Context, Req) (Resp, error)) (stop func()) {
	subject := m.subject(address)
	n.handlers.Store(subject, handle)
	if !n.store.Shared() {
		return func() { n.handlers.Delete(subject) }
	}
	var (
		calls   supervise.Tasks
		running atomic.Int32
	)
	ctx := calls.Context()
	stopAnswering := n.store.Answer(subject, func(q store.Question) {
		accepted := running.Add(1) <= maxCalls && ctx.Err() == nil && calls.Go(func() {
			defer running.Add(-1)
			value, err := handleQuestion(ctx, q, handle)
			q.Reply(encodeResponse(n.store, value, err))
		})
		if !accepted {
			running.Add(-1)
			q.Reply(encodeError(ErrNobody))
		}
	})
	return func() {
		n.handlers.Delete(subject)
		stopAnswering()
		calls.Stop()
	}
}

func handleQuestion[Req, Resp any](ctx context.Context, q store.Question, handle func(context.Context, Req) (Resp, error)) (value Resp, err error) {
	var req Req
	if err := json.Unmarshal(q.Data, &req); err != nil {
		return value, err
	}
	ctx, cancel := context.WithTimeout(ctx, q.Timeout)
	defer cancel()
	return handle(ctx, req)
}

func encodeResponse[Resp any](s store.Store, value Resp, failure error) []byte {
	if failure != nil {
		return encodeError(failure)
	}
	data, err := encode(s, response[Resp]{Value: value})
	if err != nil {
		return encodeError(err)
	}
	return data
}

func encodeError(err error) []byte {
	data, _ := jsonx.Marshal(response[any]{Error: &pubsub.Error{Code: pubsub.CodeOf(err), Message: err.Error()}}) // It holds only strings.
	return data
}

func encode(s store.Store, value any) ([]byte, error) {
	data, err := jsonx.Marshal(value)
	if err != nil {
		return nil, err
	}
	return data, store.CheckSize(s, len(data))
}

// Call asks whoever serves the address, and waits at most timeout for the answer. It does not retry.
func (m Method[Req, Resp]) Call(ctx context.Context, n *Node, address string, timeout time.Duration, req Req) (Resp, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	subject := m.subject(address)
	if local, ok := n.handlers.Load(subject); ok {
		return local.(func(context.Context, Req) (Resp, error))(ctx, req)
	}
	var resp response[Resp]
	if !n.store.Shared() {
		return resp.Value, ErrNobody
	}
	question, err := encode(n.store, req)
	if err != nil {
		return resp.Value, err
	}
	answer, err := n.store.Ask(ctx, subject, timeout, question)
	if errors.Is(err, store.ErrNoAnswerer) {
		return resp.Value, ErrNobody
	}
	if err != nil {
		return resp.Value, pubsub.Errorf(pubsub.Unavailable, "another gateway node did not answer (%v); try again", err)
	}
	if err := json.Unmarshal(answer, &resp); err != nil || resp.Error == nil {
		return resp.Value, err
	}
	if *resp.Error == *ErrNobody {
		return resp.Value, ErrNobody // Callers compare it by identity.
	}
	return resp.Value, resp.Error
}

// CallLeader is Call for an address that is a role. While nobody serves the role, it tries again for about a second.
func (m Method[Req, Resp]) CallLeader(ctx context.Context, n *Node, role string, timeout time.Duration, req Req) (resp Resp, err error) {
	for range handover.Attempts(ctx) {
		resp, err = m.Call(ctx, n, role, timeout, req)
		if !errors.Is(err, ErrNobody) {
			break
		}
	}
	return resp, err
}

// CallAll calls the method at the id of every node, this one included. It returns the
// answers that came within a second, and reports whether every node that may be alive answered.
func (m Method[Req, Resp]) CallAll(ctx context.Context, n *Node, req Req) (answers []Resp, complete bool) {
	var (
		mu sync.Mutex
		wg sync.WaitGroup
	)
	complete = true
	for _, id := range append(n.Peers(), n.ID) {
		wg.Go(func() {
			answer, err := m.Call(ctx, n, id, time.Second, req)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answers = append(answers, answer)
			} else if !errors.Is(err, ErrNobody) {
				complete = false
			}
		})
	}
	wg.Wait()
	return answers, complete
}

// ServedHere reports whether this node serves the address.
func (m Method[Req, Resp]) ServedHere(n *Node, address string) bool {
	_, ok := n.handlers.Load(m.subject(address))
	return ok
}
