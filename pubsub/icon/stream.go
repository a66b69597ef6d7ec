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
	// progressEvery spaces the batches that carry only a position. Each is a write
	// to the log, and leaving one out merely makes a replay start earlier.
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

	next       atomic.Int64
	delivering atomic.Bool
	stop       context.CancelCauseFunc
	done       chan struct{}

	// What Ping saw when it first found the stream behind the node.
	behindAt    int64
	behindSince time.Time
}

// run delivers whole blocks, so that a position never stands in the middle of one.
func (s *stream) run(ctx context.Context) error {
	var (
		pending  frame
		size     int
		reported time.Time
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
			pending, size = frame{}, 0
		}
		pending.height, pending.messages = f.height, append(pending.messages, f.messages...)
		if size += len(raw); size > maxBlockBytes {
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
		pending, size = frame{}, 0
	}
}

func (s *stream) deliver(next int64, messages []pubsub.Message) {
	s.delivering.Store(true)
	defer s.delivering.Store(false)
	s.receiver.Receive(pubsub.Batch{Name: s.name, Messages: messages, Position: strconv.FormatInt(next, 10)})
	s.next.Store(next)
}

// stalled reports whether the stream has stood still for the given time, short of a
// block that the node has. Silence alone means nothing, because a chain may pause.
func (s *stream) stalled(tip int64, limit time.Duration) bool {
	waiting, next := s.delivering.Load(), s.next.Load()
	switch {
	case next > tip || waiting:
		s.behindSince = time.Time{}
	case s.behindSince.IsZero() || next != s.behindAt:
		s.behindAt, s.behindSince = next, time.Now()
	default:
		return time.Since(s.behindSince) >= limit
	}
	return false
}
