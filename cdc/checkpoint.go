package cdc

import (
	"crypto/rand"
	"encoding/json"
	"fmt"

	"github.com/jackc/pglogrepl"
)

const checkpointVersion = 1

// A checkpoint is stored with every append, and is all that an attempt inherits from the one before.
type checkpoint struct {
	Version int `json:"version"`
	// ID is in the application_name of every WAL sender that feeds this log.
	ID       string `json:"id"`
	System   string `json:"system,omitempty"`
	Timeline int32  `json:"timeline,omitempty"`
	progress
	// Lost is stored before a slot is replaced, and cleared together with the gap that tells of it.
	Lost      bool     `json:"lost,omitempty"`
	Unsettled *xidSpan `json:"unsettled,omitempty"`
	Roster    *roster  `json:"roster,omitempty"`
}

// progress is a place in the stream of changes.
//
// Within a transaction it goes by the changes' own WAL positions. A plain count
// would do only if every decoding gave the same changes, and that depends on
// the publication, on the server's caches and on its version.
type progress struct {
	// LSN is past the start of every commit record that was dealt with. Zero is before the first slot.
	LSN pglogrepl.LSN `json:"lsn,omitempty"`
	// Of a transaction that commits exactly at LSN, the changes before the WAL
	// record at Record were dealt with, and Count of those in that record.
	Record pglogrepl.LSN `json:"record,omitempty"`
	Count  int           `json:"count,omitempty"`
}

// covers reports whether the change that ends at c was dealt with by p.
func (p progress) covers(c progress) bool {
	if c.LSN != p.LSN {
		return c.LSN < p.LSN
	}
	return c.Record < p.Record || c.Record == p.Record && c.Count <= p.Count
}

func parseCheckpoint(stored []byte) (checkpoint, error) {
	if stored == nil {
		return checkpoint{Version: checkpointVersion, ID: rand.Text()}, nil
	}
	var c checkpoint
	err := json.Unmarshal(stored, &c)
	switch {
	case c.Version > checkpointVersion:
		return c, faultf("run the newer gateway that wrote it", "the log's checkpoint has version %d, and this gateway reads version %d", c.Version, checkpointVersion)
	case err != nil || c.Version != checkpointVersion || c.ID == "":
		return c, faultf("restore the gateway's data from a backup, or start with an empty data directory", "the log's checkpoint is damaged: %.100q", stored)
	}
	return c, nil
}

func (c *checkpoint) encode() []byte {
	data, err := json.Marshal(c)
	if err != nil {
		panic(fmt.Sprintf("cdc: encode checkpoint: %v", err)) // It holds only strings and integers.
	}
	return data
}

func (c *checkpoint) applicationName() string { return defaultName + "-" + c.ID }
