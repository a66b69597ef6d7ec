package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// A letter is a report that has to be in the log before the job may be forgotten.
type letter struct {
	to, reason string
	job        *job
}

// settle applies a member's answer. A late answer counts, as long as the job has not been delivered again.
func (r *runner) settle(s settlement) {
	member, number, _ := strings.Cut(s.Delivery, ".")
	delivery, _ := strconv.ParseUint(number, 10, 64)
	i := slices.IndexFunc(r.Open, func(j *job) bool { return j.Delivery == delivery && j.Member == member })
	if i < 0 {
		return
	}
	switch j := r.Open[i]; s.Verb {
	case Ack:
		r.Acknowledged++
		r.finish(j)
	case Reject:
		r.Rejected++
		r.letters = append(r.letters, letter{syschannel.Invalid, cmp.Or(s.Reason, "rejected"), j})
		r.finish(j)
	case Nack:
		j.Declined = append(j.Declined, member)
		j.why = s.Reason
		j.Deadline = 0
		j.Delivery = 0
	}
}

func (r *runner) finish(j *job) {
	r.Open = slices.DeleteFunc(r.Open, func(other *job) bool { return other == j })
}

func (r *runner) deadLetter(j *job, reason string) {
	r.DeadLetters++
	r.letters = append(r.letters, letter{syschannel.Deadletter, reason, j})
	r.finish(j)
}

// retry takes a job from the member that failed at it.
func (r *runner) retry(j *job, failure string) {
	j.Deadline = 0
	if j.Attempt >= r.def.Settings.MaxAttempts {
		r.deadLetter(j, fmt.Sprintf("max_attempts: %s, at attempt %d", failure, j.Attempt))
	}
}

// reclaim takes jobs from members that are silent or gone, and counts what the others hold.
func (r *runner) reclaim(now time.Time) {
	for _, m := range r.members {
		m.holds = 0
	}
	for _, j := range slices.Clone(r.Open) {
		switch m := r.member(j.Member); {
		case !j.held():
		case j.Member == webhookID && r.hook.job != j: // The request was cut short, through no fault of the endpoint.
			j.Deadline = 0
			j.Attempt--
		case m == nil:
			r.retry(j, "its member left")
		case j.Member != webhookID && now.UnixMilli() > j.Deadline:
			r.retry(j, "no ack came in time")
		default:
			m.holds++
		}
	}
}

// writeLetters is safe to repeat: a letter's key is the same each time.
func (r *runner) writeLetters(ctx context.Context) error {
	var g errgroup.Group
	g.SetLimit(64)
	for _, l := range r.letters {
		e, err := r.eventOf(ctx, l.job)
		if err != nil {
			return errors.Join(err, g.Wait())
		}
		if e == nil {
			e = &event.Event{Channel: r.def.Channel, Kind: event.Gap}
		}
		g.Go(func() error {
			key := fmt.Sprint(r.def.ID, l.job.Pos, l.job.Letter)
			return r.Reporter.Report(ctx, l.to, e, syschannel.Letter{Channel: r.def.Channel, Group: r.def.Name, Reason: l.reason}, key)
		})
	}
	r.letters = nil
	return g.Wait()
}
