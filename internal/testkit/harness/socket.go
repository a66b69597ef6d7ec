package harness

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/tidwall/gjson"
)

// A Frame is a frame that the gateway sent.
type Frame struct {
	Type, Channel, Topic, Cursor, Reason, Code, Message, Delivery string

	Attempt int
	Data    json.RawMessage
	Text    string `json:"-"` // the whole frame
}

// Get returns the value at a path, in gjson's syntax: a string's text, any other value's JSON, or "" if there is none.
func (f Frame) Get(path string) string { return get([]byte(f.Text), path) }

func get(text []byte, path string) string {
	value := gjson.GetBytes(text, path)
	if value.Type == gjson.String {
		return value.Str
	}
	return value.Raw
}

// checkedFrames bounds the cost of checking frames against openapi.yaml. After this many
// frames of a stream, Y_EVENT frames are no longer checked. Other types always are.
const checkedFrames = 20

// A Stream reads frames from the gateway, over any transport. It reads from the
// connection only when the test asks for a frame, and one goroutine may ask at a time.
type Stream struct {
	// Pings makes Read return Y_PING too.
	Pings bool

	t      testing.TB
	read   func(ctx context.Context) ([]byte, error)
	frames int // how many have been read
}

// Read blocks until the next frame comes, the connection fails, or ctx ends.
func (s *Stream) Read(ctx context.Context) (Frame, error) {
	for {
		text, err := s.read(ctx)
		if err != nil {
			return Frame{}, err
		}
		f := Frame{Text: string(text)}
		if err := json.Unmarshal(text, &f); err != nil {
			return f, fmt.Errorf("frame %.300s: %w", text, err)
		}
		s.frames++
		if f.Type != "Y_EVENT" || s.frames <= checkedFrames {
			if err := checkFrame(f.Type, text); err != nil {
				s.t.Errorf("frame %.300s does not fit openapi.yaml: %.500v", text, err)
			}
		}
		if f.Type != "Y_PING" || s.Pings {
			return f, nil
		}
	}
}

// Next returns the next frame, and fails the test if none comes.
func (s *Stream) Next() Frame {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	f, err := s.Read(ctx)
	if err != nil {
		s.t.Fatalf("no frame came: %v", err)
	}
	return f
}

// Expect fails the test unless the next frame has the given type, and the given value
// at each path. For example: Expect("Y_GAP", "reason", "expired").
func (s *Stream) Expect(kind string, pathsAndValues ...string) Frame {
	s.t.Helper()
	f := s.Next()
	for pair := range slices.Chunk(append([]string{"type", kind}, pathsAndValues...), 2) {
		if got := f.Get(pair[0]); got != pair[1] {
			s.t.Fatalf("%s is %.200q, want %.200q, in %.600s", pair[0], got, pair[1], f.Text)
		}
	}
	return f
}

// A Socket is a connection to /v1/ws.
type Socket struct {
	Stream
	Conn *websocket.Conn
}

// TryDial connects, with a credential as for [Request.As]. The query may be empty. The caller closes the socket.
func (g *Gateway) TryDial(ctx context.Context, credential, query string) (*Socket, error) {
	options := &websocket.DialOptions{HTTPHeader: http.Header{}}
	credential = cmp.Or(credential, g.Key)
	if credential != "" && credential != Nobody {
		options.HTTPHeader.Set("Authorization", "Bearer "+credential)
	}
	conn, _, err := websocket.Dial(ctx, strings.TrimSuffix(g.URL+"/v1/ws?"+query, "?"), options) //nolint:bodyclose // The library closes it.
	if err != nil {
		return nil, err
	}
	conn.SetReadLimit(-1)
	return &Socket{Conn: conn, Stream: Stream{t: g.t, read: func(ctx context.Context) ([]byte, error) {
		_, text, err := conn.Read(ctx)
		return text, err
	}}}, nil
}

// Dial is TryDial for a socket that ends with the test.
func (g *Gateway) Dial(credential, query string) *Socket {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	s, err := g.TryDial(ctx, credential, query)
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(s.Close)
	return s
}

// Subscribe connects with the gateway's Key, subscribes with the options, and waits for Y_CONNECTED.
func (g *Gateway) Subscribe(channel string, options Object) *Socket {
	g.t.Helper()
	s := g.Dial("", "")
	s.Subscribe(channel, options)
	return s
}

// Write sends a frame: a string as it is, and all else as JSON.
func (s *Socket) Write(ctx context.Context, frame any) error {
	return s.Conn.Write(ctx, websocket.MessageText, []byte(encode(frame)))
}

// Send is like Write, but fails the test on an error.
func (s *Socket) Send(frame any) {
	s.t.Helper()
	if err := s.Write(context.Background(), frame); err != nil {
		s.t.Fatal(err)
	}
}

// SubscribeFrame returns a subscribe frame.
func SubscribeFrame(channel string, options Object) Object {
	frame := Object{"type": "subscribe", "channel": channel}
	maps.Copy(frame, options)
	return frame
}

// Subscribe subscribes, and returns the Y_CONNECTED that must be the next frame.
func (s *Socket) Subscribe(channel string, options Object) Frame {
	s.t.Helper()
	s.Send(SubscribeFrame(channel, options))
	return s.Expect("Y_CONNECTED")
}

// Refused subscribes, and returns the Y_ERROR with the code that must be the next frame.
func (s *Socket) Refused(code, channel string, options Object) Frame {
	s.t.Helper()
	s.Send(SubscribeFrame(channel, options))
	return s.Expect("Y_ERROR", "code", code)
}

// Sync checks that no frame is pending. It sends a ping, and fails the test unless the answer is the next frame.
func (s *Socket) Sync() {
	s.t.Helper()
	s.Send(`{"type":"ping","ref":"sync"}`)
	s.Expect("Y_OK", "ref", "sync")
}

// ExpectClose reads to the end, and fails the test unless the gateway closes with the code.
func (s *Socket) ExpectClose(code int) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	for {
		if _, err := s.Read(ctx); err != nil {
			if got := websocket.CloseStatus(err); int(got) != code {
				s.t.Fatalf("closed with %d (%v), want %d", got, err, code)
			}
			return
		}
	}
}

// Close drops the connection without a close frame.
func (s *Socket) Close() { _ = s.Conn.CloseNow() }
