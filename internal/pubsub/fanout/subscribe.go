package fanout

import (
	"context"
	"encoding/json"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Spec describes a subscription.
type Spec struct {
	Channel pubsub.Channel
	// View is nil for a subscriber whose events come another way, such as a
	// group's member. It is told only of the source's state.
	View  *projection.View
	Tag   frame.Tag
	Ref   json.RawMessage
	Since Since
	Limit int

	// Live, if set, returns once the source is being heard, with the position of
	// the last mark that said so. Its error refuses the subscription.
	Live func(context.Context) (event.Position, error)
	// Snapshot, if set, is called for a table's rows at the start and after each gap.
	Snapshot Snapshot
	// Ended is called, in a goroutine of its own, if the hub ends the subscription,
	// which it does only to one with a Limit or a Snapshot.
	Ended func()
}

// Since says where a subscription starts. The zero value is "now".
type Since struct {
	Cursor *event.Cursor
	Oldest bool
	// Beginning is Oldest, with a gap unless the channel's first mark is still there.
	Beginning bool
}

// ParseSince reads the since of a frame or a URL.
func ParseSince(text string) (Since, error) {
	if text == "" || text == "oldest" {
		return Since{Oldest: text != ""}, nil
	}
	cursor, err := event.ParseCursor(text)
	return Since{Cursor: &cursor}, err
}

// Locate returns the position after which events are to follow, and whether
// some before it may be missing. Start and end are the log's. It is not for the zero Since.
func (since Since) Locate(log event.LogID, start, end event.Position) (after event.Position, gap bool) {
	switch c := since.Cursor; {
	case c == nil:
		return start, false
	case c.Log != log || c.Pos < start:
		return start, true
	case c.Pos > end: // The log was restored from a backup.
		return end, true
	default:
		return c.Pos, c.Partial
	}
}

var errClosed = &pubsub.Error{Code: pubsub.Unavailable, Message: "the connection is closed"}

// Subscribe adds a subscription and sends its Y_CONNECTED. Every event that is
// stored after it returns reaches the subscriber.
func (s *Session) Subscribe(ctx context.Context, spec Spec) (_ *Sub, err error) {
	h := s.hub
	floor, err := h.log.Watch(ctx, spec.Channel)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			h.log.Unwatch(spec.Channel)
		}
	}()
	if spec.Live != nil {
		at, err := spec.Live(ctx)
		if err != nil {
			return nil, err
		}
		floor = max(floor, at)
	}
	sub := &Sub{
		session: s, channel: spec.Channel, view: spec.View, tag: spec.Tag, left: spec.Limit,
		snapshot: spec.Snapshot, ended: spec.Ended, floor: floor, pos: floor,
		fromOldest: spec.Since.Oldest || spec.Since.Beginning, needsBeginning: spec.Since.Beginning, told: true,
	}
	resumes, gap := spec.Since != Since{}, false
	if resumes {
		start, err := h.log.Start(ctx)
		if err != nil {
			return nil, err
		}
		sub.pos, gap = spec.Since.Locate(h.log.ID, start, floor)
	}

	h.mu.Lock()
	s.mu.Lock()
	if s.closed {
		h.mu.Unlock()
		s.mu.Unlock()
		return nil, errClosed
	}
	if !resumes && spec.Live == nil { // A source's marks since floor must not be passed over.
		sub.pos = max(floor, h.pos)
	}
	s.subs, s.linked = append(s.subs, sub), s.linked+1
	h.topic(spec.Channel).add(sub)
	feeding := s.feeding
	sub.begin(spec, gap, max(floor, h.pos))
	h.mu.Unlock()
	if s.feeding && !feeding { // Its Y_CONNECTED goes out in one write with what it missed.
		s.mu.Unlock()
	} else {
		s.flushAndUnlock()
	}
	return sub, nil
}

// begin sends the first frames, and sets the subscription on its way to now.
func (sub *Sub) begin(spec Spec, gap bool, now event.Position) {
	s := sub.session
	switch {
	case sub.snapshot != nil && (gap || spec.Since.Cursor == nil):
		sub.mode = syncing
	case sub.pos < now:
		sub.mode = behind
	}
	connected := frame.Fields{Type: frame.Connected, Channel: sub.channel.String(), Cursor: sub.cursor(), Ref: spec.Ref}
	if gap { // A client that is cut off before the Y_GAP must be told of it next time.
		connected.Cursor = spec.Since.Cursor.String()
	}
	first := connected.Encode()
	if s.anchored && sub.mode != syncing { // The first subscription's cursor is the earlier one, and stands.
		first.Cursor = ""
	}
	s.anchored = true
	s.push(frame.Item{Frame: first, Tag: sub.tag})

	switch {
	case gap:
		sub.gap(event.Expired)
	case sub.mode == syncing:
		sub.resync()
	}
	s.epoch++
	s.startFeeder()
}

// Ended reports whether the subscription has ended.
func (sub *Sub) Ended() bool {
	sub.session.mu.Lock()
	defer sub.session.mu.Unlock()
	return sub.mode == ended
}

// Confirm answers a repeated subscribe with where the subscription stands.
func (sub *Sub) Confirm(ref json.RawMessage) {
	s := sub.session
	s.hub.mu.Lock()
	s.mu.Lock()
	s.advance(s.hub.pos)
	s.hub.mu.Unlock()
	defer s.flushAndUnlock()
	if sub.mode != ended {
		sub.send(sub.state(ref))
	}
}

// End ends the subscription. No frame of it follows. It reports false if it had ended already.
func (sub *Sub) End() bool {
	s := sub.session
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	standing := sub.mode != ended
	sub.finish()
	sub.unlink()
	return standing
}

// finish stops all delivery. The session's lock is held.
func (sub *Sub) finish() {
	s := sub.session
	sub.mode, s.subs = ended, without(s.subs, sub)
	s.epoch++
	if sub.cancelSync != nil {
		sub.cancelSync()
	}
}

// unlink takes a finished subscription out of the hub, whose lock is held.
func (sub *Sub) unlink() {
	if sub.unlinked {
		return
	}
	sub.unlinked = true
	sub.session.linked--
	h := sub.session.hub
	t := h.topic(sub.channel)
	t.remove(sub)
	h.dropIfEmpty(sub.channel, t)
	h.log.Unwatch(sub.channel)
}

// quit ends the subscription from within, where only the session's lock is held.
func (sub *Sub) quit(reason string) {
	sub.send(frame.Fields{Type: frame.Disconnected, Reason: reason})
	sub.finish()
	sub.session.hub.tasks.Go(func() {
		sub.End()
		sub.ended()
	})
}

// Review gives the subscription the view, and the snapshot, of another spec from now on.
func (sub *Sub) Review(spec Spec) {
	s := sub.session
	s.hub.mu.Lock()
	s.mu.Lock()
	defer s.flushAndUnlock()
	defer s.hub.mu.Unlock()
	if sub.mode == ended {
		return
	}
	sub.setView(spec.View)
	if sub.snapshot = spec.Snapshot; sub.snapshot != nil { // The rows that the client has are those of the old view.
		sub.gap(event.Expired)
	}
}

// setView needs both locks, as the subscription's place in the index follows from its view.
func (sub *Sub) setView(v *projection.View) {
	t := sub.session.hub.topic(sub.channel)
	t.remove(sub)
	sub.view = v
	t.add(sub)
}
