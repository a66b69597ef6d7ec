package backoff

import (
	"testing"
	"time"
)

func TestDelaysFillTheirSlots(t *testing.T) {
	for failures, window := range map[int]time.Duration{0: time.Second, 1: 2 * time.Second, 3: 8 * time.Second, 1000: 8 * time.Second} {
		seen := map[time.Duration]bool{}
		for range 2000 {
			d := Default.Delay(failures)
			if seen[d] = true; d <= 0 || d >= window {
				t.Fatalf("after %d failures it waits %v", failures, d)
			}
		}
		if len(seen) != Default.Slots {
			t.Errorf("after %d failures it uses %d slots", failures, len(seen))
		}
	}
}
