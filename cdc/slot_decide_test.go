package cdc

import (
	"strings"
	"testing"
)

func TestDecideSlot(t *testing.T) {
	at100 := &slot{Confirmed: 100}
	for _, c := range []struct {
		name   string
		facts  slotFacts
		action slotAction
		gap    bool
		why    string
	}{
		{"a first start", slotFacts{}, replaceSlot, false, "gone"},
		{"a first start with a slot", slotFacts{slot: at100}, adoptSlot, false, ""},
		{"a first start with an invalid slot", slotFacts{slot: &slot{Invalid: true}}, replaceSlot, false, "invalidated"},
		{"a clean restart", slotFacts{slot: at100, position: 100}, resumeSlot, false, ""},
		{"a crash before confirming", slotFacts{slot: at100, position: 150}, resumeSlot, false, ""},
		{"a slot that another program advanced", slotFacts{slot: at100, position: 99}, adoptSlot, true, ""},
		{"a crash before the gap was stored", slotFacts{slot: at100, position: 100, gapOwed: true}, adoptSlot, true, ""},
		{"a dropped slot", slotFacts{position: 100}, replaceSlot, true, "gone"},
		{"an invalid slot", slotFacts{slot: &slot{Invalid: true}, position: 100}, replaceSlot, true, "invalidated"},
		{"a restored server", slotFacts{slot: at100, position: 100, diverged: true}, replaceSlot, true, "restored"},
		{"a new publication", slotFacts{slot: at100, position: 100, predatesPublication: true}, replaceSlot, true, "publication"},
		{"a temporary slot at a reconnection", slotFacts{position: 100, temporary: true}, replaceSlot, true, "gone"},
		{"a permanent slot in the way", slotFacts{slot: at100, temporary: true}, refuseSlot, false, ""},
		{"a lagging permanent slot in the way", slotFacts{slot: at100, temporary: true, walEnd: 999, maxLag: 1}, refuseSlot, false, ""},
		{"no limit on the lag", slotFacts{slot: at100, position: 100, walEnd: 1 << 50}, resumeSlot, false, ""},
		{"exactly at max_lag", slotFacts{slot: at100, position: 100, walEnd: 150, maxLag: 50}, resumeSlot, false, ""},
		{"past max_lag", slotFacts{slot: at100, position: 100, walEnd: 151, maxLag: 50}, replaceSlot, true, "max_lag"},
		{"only the confirmation is past max_lag", slotFacts{slot: at100, position: 140, walEnd: 151, maxLag: 50}, resumeSlot, false, ""},
	} {
		got := decideSlot(c.facts)
		if got.action != c.action || got.gap != c.gap || !strings.Contains(got.why, c.why) {
			t.Errorf("%s: got %+v, want %s with gap %v and %q", c.name, got, c.action, c.gap, c.why)
		}
	}
}
