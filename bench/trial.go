package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
	"github.com/ratatosk-gateway/ratatosk/bench/internal/proc"
)

// message is what every server is sent.
var message = load.Message(200)

// A trial is one run of a scenario on one server.
type trial struct {
	*series
	*scope
	ctx    context.Context
	server string
	run    int
}

// record adds a sample to a row. The subject is a server, or the case that was measured.
func (t *trial) record(r row, subject string, value float64) {
	t.samples.add(r, subject, value)
	fmt.Fprintf(t.progress, "%s %d/%d: %s: %s %s\n", t.scenario.name, t.run+1, t.runs, subject, figure(value), r.unit)
}

// A cost is what some work took.
type cost struct{ wall, cpu time.Duration }

// measure times work once the server is idle. The label tells a scenario's measurements apart.
func (t *trial) measure(s *server, label string, work func() error) (cost, error) {
	if err := s.AwaitIdle(t.ctx); err != nil {
		return cost{}, err
	}
	return t.measureNow(s, label, work)
}

// measureNow is like measure, but does not wait for the server to be idle.
func (t *trial) measureNow(s *server, label string, work func() error) (cost, error) {
	if err := t.startProfile(s); err != nil {
		return cost{}, err
	}
	before, err := read(s)
	if err != nil {
		return cost{}, err
	}
	began := time.Now()
	if err := work(); err != nil {
		return cost{}, err
	}
	wall := time.Since(began)
	after, err := read(s)
	c := cost{wall, after.server - before.server}
	fmt.Fprintf(t.progress, "  %s, %s: %v; the server was busy for %.0f%% of it, and the load for %.0f%%\n",
		t.server, label, c.wall.Round(time.Millisecond), 100*c.cpu.Seconds()/c.wall.Seconds(), 100*(after.load-before.load).Seconds()/c.wall.Seconds())
	return c, errors.Join(err, t.saveProfile(s, label))
}

// A reading is the CPU time that the server and the load have used so far.
type reading struct{ server, load time.Duration }

func read(s *server) (reading, error) {
	server, err := s.CPU()
	own, ownErr := proc.CPU(os.Getpid())
	return reading{server, own}, errors.Join(err, ownErr)
}

// crowd returns a crowd that ends with the trial.
func (t *trial) crowd(s *server) (*load.Crowd, error) {
	crowd, err := load.NewCrowd(s.sockets)
	if err == nil {
		t.atClose(crowd.Close)
	}
	return crowd, err
}

// join returns a crowd of n clients that are subscribed.
func (t *trial) join(s *server, n int, subscriber func(i int) load.Subscriber) (*load.Crowd, error) {
	crowd, err := t.crowd(s)
	if err != nil {
		return nil, err
	}
	return crowd, crowd.Join(t.ctx, n, subscriber)
}

// publishers returns connections that end with the trial.
func (t *trial) publishers(s *server, n int) (load.Publishers, error) {
	publishers, err := load.Dial(s.http, n)
	t.atClose(publishers.Close)
	return publishers, err
}

// together runs functions at once, and stops the others if one fails.
func (t *trial) together(all ...func(context.Context) error) error {
	group, ctx := errgroup.WithContext(t.ctx)
	for _, f := range all {
		group.Go(func() error { return f(ctx) })
	}
	return group.Wait()
}

// sleep paces a workload.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
