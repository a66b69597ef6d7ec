package coalesce

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallersShareARunThatBeganAfterThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			call Call[time.Time]
			runs atomic.Int32
			wg   sync.WaitGroup
		)
		for range 100 {
			time.Sleep(time.Millisecond)
			wg.Go(func() {
				arrived := time.Now()
				began, err := call.Do(t.Context(), func() (time.Time, error) {
					defer time.Sleep(time.Second)
					runs.Add(1)
					return time.Now(), nil
				})
				if err != nil || began.Before(arrived) {
					t.Errorf("a caller of %v got the run of %v (%v)", arrived, began, err)
				}
			})
		}
		if wg.Wait(); runs.Load() != 2 {
			t.Fatalf("there were %d runs", runs.Load())
		}
	})
}
