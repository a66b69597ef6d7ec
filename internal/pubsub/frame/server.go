// Package frame reads the frames that clients send, and writes those that the gateway sends.
package frame

import (
	"encoding/base64"
	"encoding/json"
	"strconv"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The types of the gateway's frames.
const (
	Connected    = "Y_CONNECTED"
	Event        = "Y_EVENT"
	Disconnected = "Y_DISCONNECTED"
	Gap          = "Y_GAP"
	Synced       = "Y_SYNCED"
	Presence     = "Y_PRESENCE"
	Request      = "Y_REQUEST"
	Reply        = "Y_REPLY"
	Ping         = "Y_PING"
	OK           = "Y_OK"
	Error        = "Y_ERROR"
)

// The reasons of Y_DISCONNECTED.
const (
	Unsubscribed = "unsubscribed"
	Limit        = "limit"
	Deleted      = "deleted"
	Forbidden    = "forbidden"
	Upstream     = "upstream"
)

// A Frame is an encoded frame. It is shared by all who get it, and never changes.
type Frame struct {
	Body   []byte // a JSON object on one line
	Cursor string // what a client that has this frame may resume from; SSE's id
}

// A Tag is the text that puts a subscription's id into a shared frame.
type Tag string

// TagOf returns the tag for an id, which may be absent.
func TagOf(id json.RawMessage) Tag {
	if !jsonx.Given(id) {
		return ""
	}
	return Tag(`,"id":` + string(id) + "}")
}

// An Item is a frame on its way to one client.
type Item struct {
	*Frame
	Tag Tag
}

// Len returns the length of the item's JSON.
func (it Item) Len() int { return len(it.Body) + max(0, len(it.Tag)-1) }

// Append appends the item's JSON.
func (it Item) Append(dst []byte) []byte {
	if it.Tag == "" {
		return append(dst, it.Body...)
	}
	return append(append(dst, it.Body[:len(it.Body)-1]...), it.Tag...)
}

// Fields are those of any frame that the gateway sends. Empty ones are left out.
type Fields struct {
	Type, Channel, Topic, Cursor, Reason string

	Data   []byte
	Format pubsub.Format // of Data, which is absent if it is nil and this is Text
	Meta   []byte

	Delivery string
	Attempt  int
	Err      error           // gives code and message
	Ref      json.RawMessage // of the client's frame that this answers
	More     jsonx.Object
}

// Encode builds the frame.
func (f Fields) Encode() *Frame {
	return &Frame{Body: f.Body(), Cursor: f.Cursor}
}

// Body returns the frame's JSON.
func (f Fields) Body() []byte {
	b := make([]byte, 0, 64+len(f.Channel)+len(f.Topic)+len(f.Cursor)+len(f.Data)+len(f.Meta))
	b = append(append(append(b, `{"type":"`...), f.Type...), '"')
	b = text(b, `,"channel":`, f.Channel)
	b = text(b, `,"topic":`, f.Topic)
	b = text(b, `,"cursor":`, f.Cursor)
	b = text(b, `,"reason":`, f.Reason)
	b = text(b, `,"delivery":`, f.Delivery)
	if f.Attempt > 0 {
		b = strconv.AppendInt(append(b, `,"attempt":`...), int64(f.Attempt), 10)
	}
	if f.Err != nil {
		b = text(text(b, `,"code":`, string(pubsub.CodeOf(f.Err))), `,"message":`, f.Err.Error())
	}
	if f.Data != nil || f.Type == Event {
		if b = AppendData(append(b, `,"data":`...), f.Data, f.Format); f.Format == pubsub.Bytes {
			b = append(b, `,"encoding":"base64"`...)
		}
	}
	if len(f.Meta) > 0 {
		b = append(append(b, `,"meta":`...), f.Meta...)
	}
	for _, m := range f.More {
		b = append(append(jsonx.AppendString(append(b, ','), m.Name), ':'), m.Value...)
	}
	if len(f.Ref) > 0 {
		b = append(append(b, `,"ref":`...), f.Ref...)
	}
	return append(b, '}')
}

func text(b []byte, label, value string) []byte {
	if value == "" {
		return b
	}
	return jsonx.AppendString(append(b, label...), value)
}

// AppendData appends a payload as the JSON value that clients see.
func AppendData(dst, data []byte, format pubsub.Format) []byte {
	switch format {
	case pubsub.JSON:
		return append(dst, data...)
	case pubsub.Bytes:
		return append(base64.StdEncoding.AppendEncode(append(dst, '"'), data), '"')
	default:
		return jsonx.AppendString(dst, data)
	}
}
