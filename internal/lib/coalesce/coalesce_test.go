package coalesce

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallersShareARunThatBeganAfterThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			runs atomic.Int32
			wg   sync.WaitGroup
		)
		calls := NewCalls(time.Minute, func(context.Context, string) (time.Time, error) {
			defer time.Sleep(time.Second)
			runs.Add(1)
			return time.Now(), nil
		})
		defer calls.Close()
		for range 100 {
			time.Sleep(time.Millisecond)
			wg.Go(func() {
				arrived := time.Now()
				began, err := calls.Do(t.Context(), "key")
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
