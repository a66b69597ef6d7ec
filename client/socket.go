package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	closeRevoked websocket.StatusCode = 4403
	// maxFrame has room for the largest message that a gateway can be set to take, with every byte escaped.
	maxFrame = 128 << 20
	// keptBuffer is the most memory that a socket holds on to between frames.
	keptBuffer = 64 << 10
)

// A socket is a connection that carries one subscription. One goroutine reads it.
type socket struct {
	ws    *websocket.Conn
	first pubsub.Event // the answer to the subscribe frame
	buf   bytes.Buffer

	ctx      context.Context
	cancel   context.CancelCauseFunc
	watching sync.WaitGroup
	// silence counts the watcher's ticks since bytes last came. It stands still
	// unless the reader is waiting, as a slow consumer is no sign of a dead connection.
	silence atomic.Int32
	waiting atomic.Bool
}

// dial connects, subscribes, and waits for the answer.
func (c *Client) dial(ctx context.Context, header http.Header, r request) (*socket, error) {
	subscribe, err := marshal(r)
	if err != nil {
		return nil, err
	}
	dialing, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	ws, resp, err := websocket.Dial(dialing, c.base+"/v1/ws", &websocket.DialOptions{HTTPClient: c.http, HTTPHeader: header}) //nolint:bodyclose // The library closes it.
	if err != nil {
		if resp != nil && resp.StatusCode != http.StatusSwitchingProtocols {
			err = refusal(resp)
		}
		return nil, err
	}
	ws.SetReadLimit(maxFrame)
	s := &socket{ws: ws}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.watching.Go(func() { s.watch(c.timeout) })

	defer context.AfterFunc(ctx, s.abort)()
	_ = ws.Write(dialing, websocket.MessageText, subscribe) // If the gateway has hung up, reading tells why.
	for err == nil && s.first.Channel == "" {
		s.first, err = s.next()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// watch pings a connection that has gone quiet, and closes it if that brings nothing, or when the socket is aborted.
func (s *socket) watch(timeout time.Duration) {
	const ticks = 3 // in a timeout
	defer func() { _ = s.ws.CloseNow() }()
	ticker := time.NewTicker(timeout / ticks)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		if !s.waiting.Load() {
			continue
		}
		switch s.silence.Add(1) {
		case 2: // The first tick may come right after a frame.
			writing, cancel := context.WithTimeout(s.ctx, timeout)
			_ = s.ws.Write(writing, websocket.MessageText, []byte(`{"type":"ping"}`)) // A failure ends the read too.
			cancel()
		case 2 + ticks:
			s.cancel(fmt.Errorf("the gateway has not answered a ping for %v", timeout))
		}
	}
}

// abort makes the reader fail. It never blocks.
func (s *socket) abort() { s.cancel(nil) }

func (s *socket) close() {
	s.abort()
	s.watching.Wait()
}

// next returns the next frame. A Y_ERROR is returned as an error.
func (s *socket) next() (pubsub.Event, error) {
	var reason error // what the gateway said before it closed the connection
	for {
		f, err := s.read()
		switch {
		case websocket.CloseStatus(err) == closeRevoked:
			return pubsub.Event{}, pubsub.Errorf(pubsub.Forbidden, "%v", cmp.Or(reason, err))
		case err != nil:
			return pubsub.Event{}, cmp.Or(reason, context.Cause(s.ctx), err)
		case f.Type != failure:
			return f.Event, nil
		}
		if reason = (&pubsub.Error{Code: f.Code, Message: f.Message}); f.ofSubscription() {
			return pubsub.Event{}, reason
		}
	}
}

func (s *socket) read() (f frame, err error) {
	s.silence.Store(0)
	s.waiting.Store(true)
	defer s.waiting.Store(false)
	if s.buf.Reset(); s.buf.Cap() > keptBuffer {
		s.buf = bytes.Buffer{}
	}
	_, r, err := s.ws.Reader(context.Background())
	if err == nil {
		_, err = s.buf.ReadFrom(progress{r, &s.silence})
	}
	if err != nil {
		return f, fmt.Errorf("the connection to the gateway was lost: %w", err)
	}
	if json.Unmarshal(s.buf.Bytes(), &f) != nil {
		return f, errNoGateway
	}
	return f, nil
}

// progress counts each piece of a large frame as a sign of life.
type progress struct {
	io.Reader
	silence *atomic.Int32
}

func (p progress) Read(b []byte) (int, error) {
	const piece = 16 << 10 // The library fills all that it is given before it returns.
	p.silence.Store(0)
	return p.Reader.Read(b[:min(len(b), piece)])
}
