package group

import (
	"context"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
)

// These bound a group's open jobs, and so its memory and the size of its progress.
const (
	maxOpen     = 4096
	maxOpenSize = 64 << 20
	// A round that finds only events that the filter hides goes on in the next, after the inbox.
	pagesPerRound = 8
)

// dispatch offers the waiting jobs, and then takes new events while a member has room.
func (r *runner) dispatch(ctx context.Context) error {
	r.tellGap()
	size := 0
	for _, j := range slices.Clone(r.Open) {
		if !j.held() && (r.hasRoom() || len(j.Declined) > 0) {
			switch e, err := r.eventOf(ctx, j); {
			case err != nil:
				return err
			case e == nil:
				r.finish(j)
				r.noteGap(j.Pos, event.Expired)
			default:
				r.offer(j)
			}
		}
		if j.event != nil {
			size += j.event.Size()
		}
	}
	if r.hasRoom() && len(r.Open) < maxOpen && r.Redriven < r.RedriveTo {
		return r.takeLetters(ctx)
	}
	return r.takeEvents(ctx, size)
}

func (r *runner) takeEvents(ctx context.Context, size int) error {
	if r.parked = r.parked && len(r.members) == 0; r.parked {
		start, err := r.Log.Start(ctx)
		if err == nil && start > r.Read {
			r.Read, r.parked = start, false
			r.noteGap(start, event.Expired)
		}
		return err
	}
	for pages := 0; ; {
		if len(r.ahead) == 0 {
			if pages++; pages > pagesPerRound {
				r.kick.Send()
				return nil
			}
			if more, err := r.readAhead(ctx); !more {
				return err
			}
			continue
		}
		e := r.ahead[0]
		switch verdict := r.judge(e); {
		case e.IsGap():
			r.noteGap(e.Pos, e.Reason)
		case verdict == projection.Unknown:
			r.noteGap(e.Pos, event.Upstream)
		case verdict == projection.Hide:
		case len(r.members) == 0:
			r.Read, r.ahead, r.aheadTo, r.parked = e.Pos-1, nil, 0, true
			return nil
		case !r.hasRoom() || len(r.Open) >= maxOpen || size >= maxOpenSize:
			return nil
		default:
			j := &job{Pos: e.Pos, event: e}
			r.Open, r.dirty, size = append(r.Open, j), true, size+e.Size()
			r.offer(j)
		}
		r.Read, r.ahead = e.Pos, r.ahead[1:]
	}
}

func (r *runner) judge(e *event.Event) projection.Verdict {
	if e.Kind != event.Message {
		return projection.Hide
	}
	return r.filter.Judge(e)
}

// readAhead reads the next page, and reports whether there was one.
func (r *runner) readAhead(ctx context.Context) (bool, error) {
	r.Read = max(r.Read, r.aheadTo)
	page, err := r.tap.Read(ctx, r.Read)
	if err != nil || page.Through == r.Read {
		return false, err
	}
	if page.Expired != 0 {
		r.Read = page.Expired
		r.noteGap(page.Expired, event.Expired)
	}
	r.ahead, r.aheadTo = page.Events, page.Through
	return true, nil
}

// eventOf returns a job's event, or nil if it has expired.
func (r *runner) eventOf(ctx context.Context, j *job) (*event.Event, error) {
	if j.event != nil {
		return j.event, nil
	}
	_, err := r.Log.Scan(ctx, eventlog.Select(r.channel), j.Pos-1, j.Pos, func(e *event.Event) bool {
		if e.Kind == event.Message {
			j.event = e
		}
		return false
	})
	return j.event, err
}

// noteGap records that events may be missing. Gaps that no member was there to be told of count as one.
func (r *runner) noteGap(at event.Position, reason string) {
	if r.Gap != "" {
		return
	}
	r.Gap, r.Gaps, r.dirty = reason, r.Gaps+1, true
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
	r.Gap, r.dirty = "", true
}

func (r *runner) gapFrame() frame.Fields {
	return frame.Fields{Type: frame.Gap, Channel: r.def.Channel, Reason: r.Gap}
}
