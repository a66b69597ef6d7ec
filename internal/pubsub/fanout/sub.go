package fanout

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A mode says who feeds a subscription.
type mode uint8

const (
	live    mode = iota // the hub, as events come
	behind              // its session, from the log
	syncing             // a snapshot
	ended
)

// A Sub is one subscription. This file turns the log's events into its frames,
// the same way whoever feeds it. Its session's lock guards it.
type Sub struct {
	session *Session
	view    *projection.View
	tag     frame.Tag
	// pos is the last event that it was offered. A live subscription has also
	// been offered all up to Hub.pos.
	pos  event.Position
	left int // events until its limit; 0 if it has none
	mode mode

	told           bool // the client was last told Y_CONNECTED
	down           bool // the source's last mark was Down
	dropping       bool // it has been told that it is too slow for events that are not stored
	fromOldest     bool // it asked for whatever is left, and has had none of it yet
	needsBeginning bool
	doubted        uint32 // the last transaction with a change that its view could not judge

	channel pubsub.Channel
	// floor is where it joined. Earlier Up and Down marks are history, and only later events are sure to come live.
	floor event.Position
	ended func()

	snapshot   Snapshot
	cancelSync context.CancelFunc
	late       *table.Seam // while it is reading up to a snapshot's Cut

	// Hub.mu guards these.
	slot     int
	place    *placement
	unlinked bool
}

func (sub *Sub) offerLive(e *event.Event) {
	s := sub.session
	switch {
	case e.Pos == 0 && sub.mode != ended: // It is in no log: now or never.
		if s.queued <= fullAt || e.Kind != event.Message {
			sub.take(e)
		} else if !sub.dropping && sub.view != nil && sub.view.Judge(e) == projection.Show {
			sub.dropping = true
			sub.gap(event.Expired)
		}
	case sub.mode != live:
	case s.queued > fullAt:
		s.hub.lates.Add(1)
		s.fallBehind(e.Pos - 1)
	default:
		sub.offer(e)
	}
}

// offer gives it the next event of its channel. One that it has had is passed over.
func (sub *Sub) offer(e *event.Event) {
	if e.Pos <= sub.pos {
		return
	}
	sub.pos = e.Pos - 1 // Y_CONNECTED, if one is due, comes before the event.
	if sub.late != nil {
		if e.Pos > sub.late.Cut {
			sub.late = nil
		} else if e.Kind != event.Message || !slices.Contains(sub.late.Late, e.Txn) {
			sub.pos = e.Pos
			return
		}
	}
	sub.take(e)
}

func (sub *Sub) take(e *event.Event) {
	if e.Kind != event.Message {
		sub.takeMark(e)
		return
	}
	if !sub.told {
		sub.down = false
		sub.announce(true)
	}
	if sub.needsBeginning {
		sub.needsBeginning = false
		sub.gap(event.Expired)
	}
	sub.pos, sub.fromOldest = max(sub.pos, e.Pos), false
	if sub.view == nil {
		return
	}
	switch f, verdict := sub.view.Frame(e); verdict {
	case projection.Show:
		if sub.late != nil {
			fields, _ := sub.view.Fields(e)
			fields.Cursor = sub.cursor()
			f = fields.Encode()
		}
		sub.deliver(f)
	case projection.Unknown:
		if sub.doubted != e.Txn { // One gap tells of a whole transaction.
			sub.doubted = e.Txn
			sub.gap(event.Upstream)
		}
	}
}

func (sub *Sub) takeMark(e *event.Event) {
	if current := e.Pos == 0 || e.Pos > sub.floor; current && e.Kind != event.Gap {
		if e.IsGap() { // The node that read the source died, and left no Down.
			sub.announce(false)
		}
		sub.down = e.Kind == event.Down
		sub.announce(!sub.down)
	}
	sub.pos = max(sub.pos, e.Pos)
	if e.IsGap() {
		if sub.needsBeginning = false; !sub.fromOldest || e.Pos > sub.floor {
			sub.gap(e.Reason)
		}
	}
}

// deliver queues a Y_EVENT.
func (sub *Sub) deliver(f *frame.Frame) {
	sub.dropping = false
	sub.push(f)
	if sub.left > 0 {
		if sub.left--; sub.left == 0 {
			sub.quit(frame.Limit)
		}
	}
}

func (sub *Sub) push(f *frame.Frame) {
	s := sub.session
	if s.opts.OneCursor && f.Cursor != "" && !s.level(sub) {
		f = &frame.Frame{Body: f.Body, Cursor: s.hub.log.ID.Partial(sub.pos)}
	}
	s.push(frame.Item{Frame: f, Tag: sub.tag})
}

func (sub *Sub) send(f frame.Fields) {
	f.Channel = sub.channel.String()
	sub.push(f.Encode())
}

// gap tells of a gap at the present position. A live table then starts over.
func (sub *Sub) gap(reason string) {
	if sub.view == nil {
		return
	}
	sub.session.hub.gaps.Add(1)
	if sub.snapshot != nil {
		sub.resync()
	}
	sub.send(frame.Fields{Type: frame.Gap, Reason: reason, Cursor: sub.cursor()})
}

// announce tells the client whether events are flowing, unless it knows.
func (sub *Sub) announce(connected bool) {
	if sub.told != connected {
		sub.told = connected
		sub.send(sub.state(nil))
	}
}

func (sub *Sub) state(ref json.RawMessage) frame.Fields {
	if sub.told {
		return frame.Fields{Type: frame.Connected, Cursor: sub.cursor(), Ref: ref}
	}
	return frame.Fields{Type: frame.Disconnected, Reason: frame.Upstream, Ref: ref}
}

// partial reports whether the client's rows are not those of any one position just now.
func (sub *Sub) partial() bool {
	return sub.mode == syncing || sub.late != nil && sub.pos < sub.late.Cut
}

func (sub *Sub) cursor() string {
	return event.Cursor{Log: sub.session.hub.log.ID, Pos: sub.pos, Partial: sub.partial()}.String()
}
