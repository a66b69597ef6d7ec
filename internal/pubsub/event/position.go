package event

// A Position is a place in the log. The high bits are an entry's sequence number,
// and the low 16 bits are a place within that entry.
//
// An entry's events are numbered so that the last one is at 0xFFFF. A position
// therefore shows by itself whether its entry has more events, which is what lets a
// reader know that it has missed nothing when that entry expires.
//
// The zero Position means that an event is not stored.
type Position uint64

// MaxPerEntry is the number of events that one entry can hold.
const MaxPerEntry = 1<<16 - 1

// EndOf returns the position of the last event of the entry seq.
func EndOf(seq uint64) Position { return Position(seq<<16 | MaxPerEntry) }

// Entry returns the sequence number of the entry that holds p.
func (p Position) Entry() uint64 { return uint64(p) >> 16 }

// NextEntry returns the first entry that may hold an event after p.
func (p Position) NextEntry() uint64 { return (p + 1).Entry() }
