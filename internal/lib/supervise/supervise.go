// Package supervise keeps one goroutine running for each job in a set that changes.
package supervise

import (
	"context"
	"sync"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/coalesce"
)

// A Job runs until its context ends.
type Job func(context.Context)

// Run runs the jobs that list gives, by id, and asks again whenever changed is
// broadcast. A job that is no longer listed is stopped, and then passed to
// retired. Run returns when ctx has ended and all jobs have.
func Run(ctx context.Context, changed *coalesce.Signal, list func() map[string]Job, retired func(ctx context.Context, id string)) {
	var wg sync.WaitGroup
	defer wg.Wait()
	running := map[string]context.CancelFunc{}
	for {
		next, jobs := changed.Wait(), list()
		for id, stop := range running {
			if jobs[id] == nil {
				stop()
				delete(running, id)
			}
		}
		for id, job := range jobs {
			if running[id] != nil {
				continue
			}
			own, stop := context.WithCancel(ctx)
			running[id] = stop
			wg.Go(func() {
				if job(own); ctx.Err() == nil {
					retired(ctx, id)
				}
			})
		}
		select {
		case <-next:
		case <-ctx.Done():
			return
		}
	}
}
