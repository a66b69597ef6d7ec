package group

import (
	"bytes"
	"context"
	"encoding/json"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// If only the position has moved, as it does on a quiet channel, progress is stored this often.
const idleSaveEvery = 10 * time.Second

// progress is what a group stores as it goes.
type progress struct {
	// Every event up to Read is settled or in Open.
	Read event.Position `json:"read"`
	Open []*job         `json:"open"`
	// The dead letters in (Redriven, RedriveTo] are to be offered again.
	Redriven  event.Position `json:"redriven"`
	RedriveTo event.Position `json:"redrive_to"`
	// Gap is the reason of a gap that no member has been told of yet.
	Gap        string `json:"gap,omitempty"`
	GapCause   string `json:"gap_cause,omitempty"`
	Deliveries uint64 `json:"deliveries"`
	tally
}

// A job is an event that the group has taken.
type job struct {
	Pos      event.Position `json:"pos"`
	Letter   event.Position `json:"letter,omitempty"` // the dead letter that it was redriven from
	Attempt  int            `json:"attempt,omitempty"`
	Declined []string       `json:"declined,omitempty"`

	// These are of its last delivery. Deadline, in Unix milliseconds, is zero unless that member still holds it.
	Member   string `json:"member,omitempty"`
	Delivery uint64 `json:"delivery,omitempty"`
	Deadline int64  `json:"deadline,omitempty"`

	event  *event.Event // nil until it is read back
	why    string       // the reason of its last nack
	warned []string     // the members whose filters cannot judge it, and who were sent a gap
}

func (j *job) held() bool { return j.Deadline != 0 }

func progressKey(id string) string { return store.Key("group", id) }

// saved is what the bucket holds of a group's progress.
type saved struct {
	revision uint64
	at       time.Time
	read     event.Position
	rest     []byte // see [progress.withoutPosition]
}

// withoutPosition encodes all of the progress but Read. Comparing two encodings shows
// whether something has changed, so no code that changes a job has to say so.
func (p progress) withoutPosition() []byte {
	p.Read = 0
	data, _ := json.Marshal(p) // It holds only strings and numbers.
	return data
}

func (r *runner) load(ctx context.Context) error {
	value, revision, err := r.Progress.Get(ctx, progressKey(r.def.ID))
	if err != nil {
		return err
	}
	r.progress = progress{Read: r.def.Start, Redriven: r.def.Start}
	if value != nil {
		if err := json.Unmarshal(value, &r.progress); err != nil {
			return err
		}
	}
	r.saved = saved{revision: revision, read: r.Read, rest: r.withoutPosition()}
	return nil
}

// hasUnsaved reports whether anything but the position has changed since the last save.
func (r *runner) hasUnsaved() bool { return !bytes.Equal(r.withoutPosition(), r.saved.rest) }

// save stores the progress if it has changed. It fails if another node has run the group meanwhile.
func (r *runner) save(ctx context.Context) error {
	rest := r.withoutPosition()
	positionDue := r.Read != r.saved.read && time.Since(r.saved.at) >= idleSaveEvery
	if bytes.Equal(rest, r.saved.rest) && !positionDue {
		return nil
	}
	value, err := json.Marshal(r.progress)
	if err != nil {
		return err
	}
	revision, err := r.Progress.Swap(ctx, progressKey(r.def.ID), value, r.saved.revision)
	if err != nil {
		return err
	}
	r.saved = saved{revision: revision, at: time.Now(), read: r.Read, rest: rest}
	return nil
}
