package supervise

import (
	"context"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

// A Job is work that should go on for as long as it is listed.
type Job struct {
	// Run works until its context ends. If it returns sooner, it is called again after a pause.
	Run func(context.Context) error
	// Failed is told why Run returned too soon.
	Failed func(error)
	// Retired is called once the job is no longer listed and Run has returned.
	Retired func(context.Context)
}

// Jobs keeps one goroutine running for each job that list returns, by id. It calls
// list again whenever changed is broadcast. It returns once ctx and all jobs have ended.
func Jobs(ctx context.Context, changed *coalesce.Signal, retry backoff.Policy, list func() map[string]Job) {
	var wg sync.WaitGroup
	defer wg.Wait()
	running := map[string]context.CancelFunc{}
	_ = changed.Until(ctx, func() bool { // It returns only when ctx ends.
		jobs := list()
		for id, stop := range running {
			if _, listed := jobs[id]; !listed {
				stop()
				delete(running, id)
			}
		}
		for id, job := range jobs {
			if running[id] != nil {
				continue
			}
			whileListed, stop := context.WithCancel(ctx)
			running[id] = stop
			wg.Go(func() {
				job.keepRunning(whileListed, retry)
				if ctx.Err() == nil {
					job.Retired(ctx)
				}
			})
		}
		return false
	})
}

func (job Job) keepRunning(ctx context.Context, retry backoff.Policy) {
	for range retry.Attempts(ctx) {
		err := job.Run(ctx)
		if ctx.Err() == nil {
			job.Failed(err)
		}
	}
}
