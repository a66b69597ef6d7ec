package group

import (
	"context"
	"encoding/json"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// Progress that is only the position of a quiet channel is stored this often.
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

func progressKey(id string) string { return natsstore.Key("group", id) }

func (r *runner) load(ctx context.Context) error {
	stored, revision, err := r.Progress.Get(ctx, progressKey(r.def.ID))
	r.progress, r.revision = progress{Read: r.def.Start, Redriven: r.def.Start}, revision
	if stored != nil {
		err = json.Unmarshal(stored, &r.progress)
	}
	r.savedRead = r.Read
	return err
}

// save stores the progress if it has changed. It fails if another node has run the group meanwhile.
func (r *runner) save(ctx context.Context) error {
	if !r.dirty && (r.Read == r.savedRead || time.Since(r.savedAt) < idleSaveEvery) {
		return nil
	}
	value, err := json.Marshal(r.progress)
	if err != nil {
		return err
	}
	if r.revision, err = r.Progress.Swap(ctx, progressKey(r.def.ID), value, r.revision); err != nil {
		return err
	}
	r.dirty, r.savedRead, r.savedAt = false, r.Read, time.Now()
	return nil
}
