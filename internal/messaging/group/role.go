package group

import (
	"context"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
)

const role = "groups"

// The node that holds the role serves these. The first two take a group's ID.
const (
	countMethod   cluster.Method[string, Counts]       = "group-count"
	redriveMethod cluster.Method[string, int]          = "group-redrive"
	settleMethod  cluster.Method[settlement, struct{}] = "group-settle"
)

// Serve takes deliveries for this node's members until ctx ends.
func (s *Service) Serve(ctx context.Context) {
	defer deliverMethod.Serve(s.Node, s.Node.ID, s.deliver)()
	<-ctx.Done()
}

// Lead runs the groups whenever this node holds the role, until ctx ends.
func (s *Service) Lead(ctx context.Context) {
	s.Node.Lead(ctx, role, func(ctx context.Context, _ *cluster.Lease) {
		defer countMethod.Serve(s.Node, role, func(ctx context.Context, id string) (Counts, error) {
			return withRunner(s, id, func(r *runner) (Counts, error) { return r.count(ctx) })
		})()
		defer redriveMethod.Serve(s.Node, role, func(ctx context.Context, id string) (int, error) {
			return withRunner(s, id, func(r *runner) (int, error) { return r.redrive(ctx) })
		})()
		defer settleMethod.Serve(s.Node, role, func(ctx context.Context, m settlement) (struct{}, error) {
			return withRunner(s, m.Group, func(r *runner) (struct{}, error) {
				return struct{}{}, r.post(ctx, func() { r.settle(m) })
			})
		})()
		supervise.Jobs(ctx, &s.changed, restart, s.jobs)
	})
}

// restart is the pause before a group that failed is run again. It never grows, because its members are waiting.
var restart = backoff.Policy{Window: time.Second, Slots: 10}

func (s *Service) jobs() map[string]supervise.Job {
	jobs := map[string]supervise.Job{}
	for _, d := range s.table.All() {
		jobs[d.ID] = supervise.Job{
			Run: func(ctx context.Context) error { return s.runGroup(ctx, d) },
			Failed: func(err error) {
				s.Logger.Warn("cannot run a group; retrying", "channel", d.Channel, "group", d.Name, "error", err)
			},
			Retired: func(ctx context.Context) {
				_, _ = s.Progress.Delete(ctx, progressKey(d.ID)) // If that fails, a few bytes stay.
			},
		}
	}
	return jobs
}

func withRunner[T any](s *Service, id string, fn func(*runner) (T, error)) (T, error) {
	r, ok := s.runners.Load(id)
	if !ok {
		var zero T
		return zero, cluster.ErrNobody
	}
	return fn(r.(*runner))
}
