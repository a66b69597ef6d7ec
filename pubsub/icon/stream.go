package icon

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	// progressEvery is the least time between batches that carry only a position. Each costs
	// a write to the gateway's log, and leaving one out only makes a replay start earlier.
	progressEvery = 30 * time.Second
	// maxBlockBytes bounds the logs held back until their block is complete.
	maxBlockBytes = 256 << 20
)

// A stream is one subscription. Its position is the height of the next frame.
type stream struct {
	name     string
	parsed   iconname.Name
	conn     *websocket.Conn
	receiver pubsub.Receiver

	next       atomic.Int64 // the position
	delivering atomic.Bool  // set while the Receiver has a batch, which may block the stream
	stop       context.CancelCauseFunc
	done       chan struct{}

	// The position and the time at which Ping first found the stream behind the node.
	behindAt    int64
	behindSince time.Time
}

// run delivers whole blocks, so that a position never stands in the middle of one.
func (s *stream) run(ctx context.Context) error {
	var (
		pending  frame     // the messages so far of a block that is not yet complete
		size     int       // the bytes of the frames that went into pending
		reported time.Time // when a complete block was last delivered
	)
	for {
		_, raw, err := s.conn.Read(ctx)
		if err != nil {
			return fmt.Errorf("stream ended: %w", err)
		}
		f, err := parseFrame(s.parsed, raw)
		if err != nil {
			return err
		}
		switch next := s.next.Load(); {
		case f.height < max(next, pending.height):
			continue
		case f.height > next && s.parsed.Source == iconname.Block:
			return fmt.Errorf("the node skipped from block %d to %d", next, f.height)
		case f.height > pending.height && pending.messages != nil:
			s.deliver(pending.height+1, pending.messages)
			// A later height has begun, so the pending block is complete.
			pending = frame{}
			size = 0
		}
		pending.height = f.height
		pending.messages = append(pending.messages, f.messages...)
		size += len(raw)
		if size > maxBlockBytes {
			return fmt.Errorf("block %d has over %d bytes of logs", f.height-1, maxBlockBytes)
		}
		if !f.complete {
			continue
		}
		if pending.messages != nil || time.Since(reported) >= progressEvery {
			s.deliver(f.height+1, pending.messages)
			reported = time.Now()
		}
		s.next.Store(f.height + 1)
		pending = frame{}
		size = 0
	}
}

func (s *stream) deliver(next int64, messages []pubsub.Message) {
	s.delivering.Store(true)
	defer s.delivering.Store(false)
	s.receiver.Receive(pubsub.Batch{Name: s.name, Messages: messages, Position: strconv.FormatInt(next, 10)})
	s.next.Store(next)
}

// stalled reports whether the stream has made no progress for the given time, although
// the node has the next block. Silence alone means nothing, because a chain may pause.
func (s *stream) stalled(tip int64, limit time.Duration) bool {
	waiting := s.delivering.Load()
	next := s.next.Load()
	switch {
	case next > tip || waiting:
		s.behindSince = time.Time{}
	case s.behindSince.IsZero() || next != s.behindAt:
		s.behindAt = next
		s.behindSince = time.Now()
	default:
		return time.Since(s.behindSince) >= limit
	}
	return false
}
