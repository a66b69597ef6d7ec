// Package probe lets an adapter's check see whether a message comes back.
package probe

import (
	"context"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Probe is a [pubsub.Receiver] that keeps only its first report. A message counts
// as a nil error, and a lost subscription as its error.
type Probe chan error

// New returns a probe that has no report yet.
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

// Wait blocks until the first report, and returns it. If ctx ends first, Wait returns the cause.
func (p Probe) Wait(ctx context.Context) error {
	select {
	case err := <-p:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
