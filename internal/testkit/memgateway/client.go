package memgateway

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/tidwall/gjson"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

// A Frame is one that a client has read.
type Frame struct {
	Type, Channel, Topic, Cursor, Reason, Cause, Code, Delivery string

	Attempt  int
	Data, ID json.RawMessage

	Text string `json:"-"` // the whole frame
	// Resume is the cursor that SSE would send as the frame's id.
	Resume string `json:"-"`
}

// String is a short form for comparing: the data of an event, as in `{"id":1}`, and for
// any other frame its type and its reason or code, as in `CONNECTED` or `GAP:expired`.
func (f Frame) String() string {
	if f.Type == frame.Event {
		return string(f.Data)
	}
	return strings.TrimSuffix(strings.TrimPrefix(f.Type, "Y_")+":"+f.Reason+f.Code, ":")
}

// A Client is a connection, and the transport behind it.
type Client struct {
	*service.Conn
	t testing.TB

	changed coalesce.Signal
	mu      sync.Mutex
	stalled bool
	unread  []frame.Item // written while it was stalled
	read    []frame.Item
	closed  service.CloseCode
}

// TryConnect opens a connection. With a nil caller, it has to authenticate.
func (n *Node) TryConnect(caller *auth.Caller, opts service.ConnOptions) (*Client, error) {
	c := &Client{t: n.t}
	conn, err := n.Service.Connect(caller, transport{c}, opts)
	c.Conn = conn
	return c, err
}

// Connect opens a connection as a WebSocket would.
func (n *Node) Connect(caller *auth.Caller) *Client {
	return want.Must(n.TryConnect(caller, service.ConnOptions{Transport: "websocket"}))
}

// Subscribe connects as the operator, subscribes, and reads the Y_CONNECTED. See [Client.TrySubscribe] for the options.
func (n *Node) Subscribe(channel, options string) *Client {
	n.t.Helper()
	c := n.Connect(Operator)
	want.NoError(n.t, c.TrySubscribe(channel, options))
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.read) == 0 || parse(c.read[0]).Type != frame.Connected {
		n.t.Fatalf("the subscription to %s did not begin with Y_CONNECTED", channel)
	}
	c.read = c.read[1:]
	return c
}

// Options returns a subscription's options. They are given as the further members of a subscribe frame, such as `"limit":1`.
func Options(channel, options string) frame.Options {
	var o frame.Options
	if err := json.Unmarshal([]byte("{"+options+"}"), &o); err != nil {
		panic(err)
	}
	o.Channel.Text = channel
	return o
}

// TrySubscribe subscribes with [Options].
func (c *Client) TrySubscribe(channel, options string) error {
	return c.Subscribe(Options(channel, options), nil)
}

// Take waits until the gateway is idle, and returns the frames that have come since the last call.
func (c *Client) Take() (frames []Frame) {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, item := range c.read {
		frames = append(frames, parse(item))
	}
	c.read = nil
	return frames
}

func parse(item frame.Item) Frame {
	text := item.Append(nil)
	fields := gjson.GetManyBytes(text, "type", "channel", "topic", "cursor", "reason", "code", "delivery", "attempt", "data", "id", "cause")
	return Frame{
		Type: fields[0].Str, Channel: fields[1].Str, Topic: fields[2].Str, Cursor: fields[3].Str, Reason: fields[4].Str,
		Code: fields[5].Str, Delivery: fields[6].Str, Attempt: int(fields[7].Int()), Data: []byte(fields[8].Raw), ID: []byte(fields[9].Raw),
		Cause: fields[10].Str, Text: string(text), Resume: item.Cursor,
	}
}

// Expect takes the frames, without any Y_PING, and demands that their short forms are exactly these.
func (c *Client) Expect(short ...string) []Frame {
	c.t.Helper()
	frames := slices.DeleteFunc(c.Take(), func(f Frame) bool { return f.Type == frame.Ping })
	var got []string
	for _, f := range frames {
		got = append(got, f.String())
	}
	want.Equal(c.t, "the frames", got, short)
	return frames
}

// Stall makes the client stop reading, or go on.
func (c *Client) Stall(stalled bool) {
	defer c.changed.Broadcast()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stalled = stalled
}

// Drop closes the connection from the client's side.
func (c *Client) Drop() {
	c.Close()
	transport{c}.End(service.CloseShutdown, "")
}

// Closed returns the code with which the connection was closed, or 0.
func (c *Client) Closed() service.CloseCode {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed
}

// transport is a client's side towards the gateway. It implements [service.Transport].
type transport struct{ client *Client }

func (t transport) Write(items []frame.Item) (done bool) {
	c := t.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed != 0 {
		return true
	}
	c.unread = append(c.unread, items...)
	return c.readUnlessStalled()
}

func (c *Client) readUnlessStalled() bool {
	if c.stalled {
		return false
	}
	c.read = append(c.read, c.unread...)
	c.unread = nil
	return true
}

func (t transport) WriteMore() (done bool, err error) {
	c := t.client
	_ = c.changed.Until(context.Background(), func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		done = c.closed == 0 && c.readUnlessStalled()
		return done || c.closed != 0
	})
	if !done {
		return false, net.ErrClosed
	}
	return true, nil
}

func (t transport) End(code service.CloseCode, _ string) {
	c := t.client
	defer c.changed.Broadcast()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = cmp.Or(c.closed, code)
}
