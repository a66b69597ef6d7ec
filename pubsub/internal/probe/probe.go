// Package probe lets an adapter's check see whether a message comes back.
package probe

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Probe is a [pubsub.Receiver] that keeps its first report: nil for a message.
type Probe chan error

// New returns a probe that has heard nothing.
func New() Probe { return make(Probe, 1) }

// Receive implements [pubsub.Receiver].
func (p Probe) Receive(pubsub.Batch) { p.Lost("", nil) }

// Lost implements [pubsub.Receiver].
func (p Probe) Lost(_ string, err error) {
	select {
	case p <- err:
	default:
	}
}

// Wait returns the first report, or the cause of ctx's end.
func (p Probe) Wait(ctx context.Context) error {
	select {
	case err := <-p:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
