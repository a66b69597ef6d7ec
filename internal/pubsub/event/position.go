package event

// A Position is a place in the log: an entry's sequence number, and in the low
// 16 bits a place within the entry. Those count up to 0xFFFF, which every
// entry's last event has. So whether anything after a position has expired
// follows from the position alone. The zero Position is "not stored".
type Position uint64

// MaxPerEntry is the number of events that one entry can hold.
const MaxPerEntry = 1<<16 - 1

// EndOf returns the position of the last event of the entry seq.
func EndOf(seq uint64) Position { return Position(seq<<16 | MaxPerEntry) }

// Entry returns the sequence number of the entry that holds p.
func (p Position) Entry() uint64 { return uint64(p) >> 16 }

// NextEntry returns the first entry that may hold an event after p.
func (p Position) NextEntry() uint64 { return (p + 1).Entry() }
