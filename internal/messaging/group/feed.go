package group

import (
	"context"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/gap"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
)

// These bound a group's open jobs, and so its memory and the size of its progress.
const (
	maxOpen     = 4096
	maxOpenSize = 64 << 20
	// A round reads at most so many pages, so that a filter which hides most events cannot starve the inbox.
	pagesPerRound = 8
)

// dispatch offers the waiting jobs, and then takes new ones while a member has room.
func (r *runner) dispatch(ctx context.Context) error {
	r.tellGap()
	if err := r.offerWaiting(ctx); err != nil {
		return err
	}
	switch {
	case r.hasRoom() && len(r.Open) < maxOpen && r.Redriven < r.RedriveTo:
		return r.takeLetters(ctx)
	case r.awaitingMember && len(r.members) == 0:
		return r.checkRetention(ctx)
	default:
		return r.takeEvents(ctx)
	}
}

func (r *runner) offerWaiting(ctx context.Context) error {
	for _, j := range slices.Clone(r.Open) {
		// A job that was declined is looked at even if no member has room, because it may now be a dead letter.
		if j.held() || (!r.hasRoom() && len(j.Declined) == 0) {
			continue
		}
		e, err := r.eventOf(ctx, j)
		if err != nil {
			return err
		}
		if e == nil {
			r.finish(j)
			r.noteGap(j.Pos, r.gaps.Expired(j.Pos), "")
			continue
		}
		r.offer(j)
	}
	return nil
}

// checkRetention notices when the event that waits for a member has expired.
func (r *runner) checkRetention(ctx context.Context) error {
	start, err := r.Log.Start(ctx)
	if err != nil || start <= r.Read {
		return err
	}
	r.Read = start
	r.awaitingMember = false
	r.noteGap(start, r.gaps.Expired(start), "")
	return nil
}

// takeEvents moves the group's position on, and makes a job of each event that passes its filter.
// It stops at the end of the log, or at an event that there is no room for.
func (r *runner) takeEvents(ctx context.Context) error {
	r.awaitingMember = false
	size := r.openSize()
	for range pagesPerRound {
		for len(r.ahead) > 0 {
			e := r.ahead[0]
			if r.wants(e) {
				if !r.hasRoom() || len(r.Open) >= maxOpen || size >= maxOpenSize {
					r.stopBefore(e)
					return nil
				}
				j := &job{Pos: e.Pos, event: e}
				r.Open = append(r.Open, j)
				size += e.Size()
				r.offer(j)
			}
			r.Read = e.Pos
			r.ahead = r.ahead[1:]
		}
		if more, err := r.readAhead(ctx); !more {
			return err
		}
	}
	r.kick.Send()
	return nil
}

func (r *runner) openSize() (size int) {
	for _, j := range r.Open {
		if j.event != nil {
			size += j.event.Size()
		}
	}
	return size
}

// wants reports whether an event is a message that passes the group's filter, and so becomes a job.
// It also records a gap if the event shows that others may be missing, or if the filter cannot be applied to it.
func (r *runner) wants(e *event.Event) bool {
	r.noteGap(e.Pos, r.gaps.Before(e), e.Cause())
	if e.Kind != event.Message {
		return false
	}
	verdict := r.filter.Judge(e)
	if verdict == projection.Unknown {
		r.noteGap(e.Pos, r.gaps.Unjudged(e), gap.UnjudgedCause)
	}
	return verdict == projection.Show
}

// stopBefore leaves an event for later. A group with no member may wait for long, so it lets go of its page.
func (r *runner) stopBefore(e *event.Event) {
	if len(r.members) > 0 {
		return
	}
	r.Read = e.Pos - 1
	r.ahead = nil
	r.aheadTo = 0
	r.awaitingMember = true
}

// readAhead reads the next page, and reports whether there was one.
func (r *runner) readAhead(ctx context.Context) (bool, error) {
	r.Read = max(r.Read, r.aheadTo)
	page, err := r.follower.Read(ctx, r.Read)
	if err != nil || page.Through == r.Read {
		return false, err
	}
	r.Read = max(r.Read, page.Expired)
	r.noteGap(page.Expired, r.gaps.Expired(page.Expired), "")
	r.ahead = page.Events
	r.aheadTo = page.Through
	return true, nil
}

// eventOf returns a job's event, or nil if it has expired.
func (r *runner) eventOf(ctx context.Context, j *job) (*event.Event, error) {
	if j.event != nil {
		return j.event, nil
	}
	err := r.Log.Scan(ctx, eventlog.Select(r.channel), j.Pos-1, j.Pos, func(e *event.Event) bool {
		if e.Kind == event.Message {
			j.event = e
		}
		return false
	})
	return j.event, err
}

// noteGap records that events may be missing, unless the reason is empty. While no member is there to be told, further gaps count as the same one.
func (r *runner) noteGap(at event.Position, reason, cause string) {
	if reason == "" || r.Gap != "" {
		return
	}
	r.Gap = reason
	r.GapCause = cause
	r.Gaps++
	if reason == event.Expired {
		r.Logger.Warn("a group fell behind retention, and may have missed events", "channel", r.def.Channel, "group", r.def.Name)
		r.letters = append(r.letters, letter{syschannel.Deadletter, event.Expired, &job{Pos: at, event: &event.Event{Channel: r.def.Channel, Kind: event.Gap}}})
	}
	r.tellGap()
}

// tellGap tells the members of a gap. A webhook is told before its next event.
func (r *runner) tellGap() {
	if r.Gap == "" || len(r.members) == 0 || r.def.Settings.Webhook != nil {
		return
	}
	for _, m := range r.members {
		r.queueFrame(m, r.gapFrame())
	}
	r.Gap = ""
}

func (r *runner) gapFrame() frame.Fields {
	return frame.Fields{Type: frame.Gap, Channel: r.def.Channel, Reason: r.Gap, Cause: r.GapCause}
}
