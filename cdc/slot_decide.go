package cdc

import "github.com/jackc/pglogrepl"

// slotFacts is what decides whether the slot can go on from the checkpoint.
type slotFacts struct {
	slot     *slot         // nil if there is none
	position pglogrepl.LSN // the checkpoint's, or zero if the log has never had a slot
	gapOwed  bool          // the checkpoint's Lost
	walEnd   pglogrepl.LSN
	diverged bool // the server's WAL is not the one that the checkpoint was taken in
	// predatesPublication means that the slot holds changes from a time when the
	// publication did not exist. Postgres cannot decode those.
	predatesPublication bool
	temporary           bool  // [Config.TemporarySlot]
	maxLag              int64 // [Config.MaxLag]
}

// A slotAction says what to do with the slot.
type slotAction string

const (
	resumeSlot  slotAction = "resume"  // Go on from the checkpoint.
	adoptSlot   slotAction = "adopt"   // Go on from the slot's own position.
	replaceSlot slotAction = "replace" // Make a new slot, after dropping any old one.
	// A temporary slot is wanted, and a permanent one has its name. Dropping that slot
	// would throw away changes that another configuration may still need.
	refuseSlot slotAction = "refuse"
)

// A slotDecision is the outcome of decideSlot.
type slotDecision struct {
	action slotAction
	gap    bool   // subscribers may have missed changes, and must be told
	why    string // what is wrong with the slot, if it is replaced or there is a gap
}

func decideSlot(f slotFacts) slotDecision {
	// A log that has never had a slot has promised nothing, so it needs no gap.
	firstStart := f.position == 0
	replace := func(why string) slotDecision {
		return slotDecision{action: replaceSlot, gap: !firstStart, why: why}
	}
	switch {
	case f.slot == nil:
		return replace("it is gone")
	case f.temporary && !f.slot.Invalid:
		return slotDecision{action: refuseSlot}
	case f.slot.Invalid:
		return replace("Postgres has invalidated it")
	case f.diverged:
		return replace("the server is another one, or was restored to an earlier time")
	case f.predatesPublication:
		return replace("it is older than the publication")
	case exceedsMaxLag(int64(f.walEnd-max(f.slot.Confirmed, f.position)), f.maxLag):
		return replace("it is further behind than max_lag")
	case firstStart:
		return slotDecision{action: adoptSlot}
	case f.gapOwed || f.slot.Confirmed > f.position:
		return slotDecision{action: adoptSlot, gap: true, why: "it has moved on without this gateway"}
	}
	return slotDecision{action: resumeSlot}
}

// exceedsMaxLag reports whether a lag in bytes is over [Config.MaxLag].
func exceedsMaxLag(lag, maxLag int64) bool { return maxLag > 0 && lag > maxLag }
