package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/proc"
)

// A bench runs scenarios.
type bench struct {
	options
	cores    proc.Cores
	binaries map[string]string
	progress io.Writer
}

// A scenario is a workload, and the rows of the table that it fills.
type scenario struct {
	name     string
	servers  []string
	unpinned bool // the server and the load share all the cores
	run      func(*trial) error
	rows     []row
}

func newBench(ctx context.Context, o options, progress io.Writer) (b *bench, err error) {
	b = &bench{options: o, progress: progress}
	b.cores, err = proc.Allowed()
	if err != nil {
		return nil, err
	}
	var disk unix.Statfs_t
	switch err := unix.Statfs(o.dir, &disk); {
	case err != nil:
		return nil, fmt.Errorf("-dir %s: %w", o.dir, err)
	case disk.Type == unix.TMPFS_MAGIC:
		return nil, fmt.Errorf("%s is in memory, where fsync costs nothing; give a -dir on a disk", o.dir)
	case len(b.cores) < 2:
		return nil, errors.New("the server and the load need a core each, and there is only one")
	}
	b.binaries, err = build(ctx, o)
	return b, err
}

// scaled returns a size at the bench's scale.
func (b *bench) scaled(n int) int { return max(1, int(math.Round(float64(n)*b.scale))) }

// run measures one scenario. The servers take turns, so that a slow minute of the machine affects them all alike.
func (b *bench) run(ctx context.Context, s scenario) (_ []finding, err error) {
	whole := &series{bench: b, scenario: s, samples: samples{}, serverCores: b.cores[:1], loadCores: b.cores[len(b.cores)-1:]}
	if s.unpinned {
		whole.serverCores = b.cores
		whole.loadCores = b.cores
	}
	if err := whole.loadCores.Move(); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(whole.scope.close(err), b.cores.Move()) }()
	for run := range b.runs {
		for _, server := range s.servers {
			if !slices.Contains(b.servers, server) {
				continue
			}
			t := &trial{series: whole, scope: new(scope), ctx: ctx, server: server, run: run}
			if err := t.close(s.run(t)); err != nil {
				return nil, fmt.Errorf("%s, %s, run %d: %w", s.name, server, run+1, err)
			}
		}
	}
	return whole.samples.findings(s.rows), nil
}

// A series is all the runs of a scenario.
type series struct {
	*bench
	scenario               scenario
	serverCores, loadCores proc.Cores
	samples                samples

	scope   scope
	fullLog *quietLog // takes long to make, so the runs share it
}

// A scope owns processes, connections and directories.
type scope struct {
	undo      []func()
	processes []*proc.Process
}

func (s *scope) atClose(undo func()) { s.undo = append(s.undo, undo) }

func (s *scope) tempDir(parent string) (string, error) {
	dir, err := os.MkdirTemp(parent, "ratatosk-bench-")
	if err == nil {
		s.atClose(func() { _ = os.RemoveAll(dir) })
	}
	return dir, err
}

// close releases everything in reverse order. It returns err, with what the processes printed added to it.
func (s *scope) close(err error) error {
	for _, p := range s.processes {
		if err != nil && !errors.Is(err, context.Canceled) {
			err = fmt.Errorf("%w\n%s", err, p.Output())
		}
	}
	for _, undo := range slices.Backward(s.undo) {
		undo()
	}
	return err
}
