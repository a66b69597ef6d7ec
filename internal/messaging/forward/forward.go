// Package forward copies events from channels to those that their definitions name.
// Each route is a reader of the log with a stored position, so a crash loses nothing.
package forward

import (
	"context"
	"log/slog"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/cluster"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/supervise"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/projection"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/publish"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// Log is what forwards need of the event log, beside a [fanout.Follower]. [eventlog.Log] documents the methods.
type Log interface {
	ID() event.LogID
	Head() event.Position
	Submit(ctx context.Context, e *event.Event, key string) (*eventlog.Pending, error)
}

// A Forwarder runs every route, on the node that holds the role.
type Forwarder struct {
	Node        *cluster.Node
	Log         Log
	Fanout      *fanout.Fanout
	Progress    *store.Bucket
	Catalog     *channeldef.Catalog
	Projections *projection.Maker
	Publisher   *publish.Publisher
	Reporter    *syschannel.Reporter
	Logger      *slog.Logger
}

// Run forwards until ctx ends.
func (f *Forwarder) Run(ctx context.Context) {
	f.Node.Lead(ctx, "forward", func(ctx context.Context, _ *cluster.Lease) {
		supervise.Jobs(ctx, &f.Catalog.Changed, restart, f.jobs)
	})
}

// restart is the pause before a route that failed is run again.
var restart = backoff.Policy{Window: 4 * time.Second, Slots: 10}

func (f *Forwarder) jobs() map[string]supervise.Job {
	jobs := map[string]supervise.Job{}
	for _, entry := range f.Catalog.All() {
		for _, r := range entry.Routes {
			jobs[r.ID] = supervise.Job{
				Run: func(ctx context.Context) error {
					return (&route{Forwarder: f, Route: r, from: entry.Channel}).run(ctx)
				},
				Failed: func(err error) {
					f.Logger.Warn("cannot forward; retrying", "from", entry.Channel.String(), "to", r.Target, "error", err)
				},
				Retired: func(ctx context.Context) {
					_, _ = f.Progress.Delete(ctx, progressKey(r.ID)) // If that fails, a few bytes stay.
				},
			}
		}
	}
	return jobs
}
