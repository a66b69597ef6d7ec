package backoff

import (
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/synctest"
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

// steady has one slot, so its pauses are 1 s, 2 s, 4 s, 4 s and so on.
var steady = Policy{Window: 2 * time.Second, Doublings: 2, Slots: 1}

func TestPausesGrowUntilTheyAreReset(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
		defer cancel()
		began := time.Now()
		var seconds []int
		for attempt := range steady.Attempts(ctx) {
			seconds = append(seconds, int(time.Since(began).Seconds()))
			if attempt.Failures == 4 {
				attempt.Reset()
			}
		}
		if want := []int{0, 1, 3, 7, 11, 12, 14}; !slices.Equal(seconds, want) {
			t.Fatalf("attempts came at the seconds %v, want %v", seconds, want)
		}
	})
}

func TestUntilEndsWithSuccessOrTheLastTry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limited := steady
		limited.Tries = 3
		for failing, want := range map[int]error{0: nil, 2: nil, 3: io.EOF} {
			calls := 0
			err := limited.Until(t.Context(), func() error {
				calls++
				if calls <= failing {
					return io.EOF
				}
				return nil
			})
			if !errors.Is(err, want) || calls != min(failing+1, 3) {
				t.Errorf("with %d failures it made %d calls and returned %v", failing, calls, err)
			}
		}
	})
}
