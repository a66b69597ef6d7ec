package supervise

import (
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

func TestStopWaitsForTasksThatTasksStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tasks Tasks
		cleanedUp := false
		tasks.Start(func(ctx context.Context) {
			<-ctx.Done()
			tasks.Go(func() {
				time.Sleep(time.Second)
				cleanedUp = true
			})
		})
		tasks.Stop()
		if !cleanedUp {
			t.Error("Stop returned before the last task")
		}
		if tasks.Go(func() { t.Error("a task ran after Stop") }) {
			t.Error("Go reported a start after Stop")
		}
		tasks.Stop()
	})
}

// With a sync.WaitGroup in the place of Tasks, the race detector fails this test.
func TestATaskThatRacesWithStopEitherEndsBeforeItOrNeverRuns(t *testing.T) {
	for range 2000 {
		var tasks Tasks
		var ran atomic.Bool
		started := make(chan bool)
		go func() { started <- tasks.Go(func() { ran.Store(true) }) }()
		tasks.Stop()
		if ranBeforeStop := ran.Load(); ranBeforeStop != <-started {
			t.Fatalf("the task ran before Stop returned: %v, and Go said otherwise", ranBeforeStop)
		}
	}
}

func TestJobsAreRestartedAndRetired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			mu      sync.Mutex
			story   []string
			listed  = []string{"flaky"}
			changed coalesce.Signal
		)
		note := func(what string) int {
			mu.Lock()
			defer mu.Unlock()
			story = append(story, what)
			return len(story)
		}
		list := func() map[string]Job {
			jobs := map[string]Job{}
			for _, id := range listed {
				jobs[id] = Job{
					Run: func(ctx context.Context) error {
						if note("run "+id) > 1 {
							<-ctx.Done()
						}
						return io.EOF
					},
					Failed:  func(err error) { note("failed " + id + ": " + err.Error()) },
					Retired: func(context.Context) { note("retired " + id) },
				}
			}
			return jobs
		}
		var tasks Tasks
		tasks.Start(func(ctx context.Context) { Jobs(ctx, &changed, backoff.Default, list) })
		for _, next := range [][]string{{"flaky", "other"}, {"other"}} {
			time.Sleep(time.Minute)
			synctest.Wait()
			listed = next
			changed.Broadcast()
		}
		synctest.Wait()
		tasks.Stop() // A job that is still listed is not retired.
		if want := []string{"run flaky", "failed flaky: EOF", "run flaky", "run other", "retired flaky"}; !slices.Equal(story, want) {
			t.Fatalf("got %q, want %q", story, want)
		}
	})
}
