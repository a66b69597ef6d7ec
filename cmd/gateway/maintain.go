package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const doctorTimeout = 30 * time.Second

type doctorCommand struct {
	settings `embed:""`
}

func (c *doctorCommand) Run(p *process) error {
	cfg, err := c.load(p)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(p.ctx, doctorTimeout)
	defer cancel()
	findings, err := ratatosk.Doctor(ctx, cfg)
	if err != nil {
		return err
	}
	if len(findings) == 0 {
		fmt.Fprintln(p.stdout, "No source is configured, so there is nothing to check. Give the flags or the --config that the gateway runs with.")
	}
	failures := 0
	for _, source := range slices.Sorted(maps.Keys(findings)) {
		fmt.Fprintln(p.stdout, source)
		for _, f := range findings[source] {
			fmt.Fprintf(p.stdout, "  %-8s %s\n", f.Level, printable(f.Message))
			for line := range strings.Lines(f.Fix) {
				fmt.Fprintf(p.stdout, "  %-8s %s\n", "  fix:", printable(strings.TrimSpace(line)))
			}
			if f.Level == pubsub.Failure {
				failures++
			}
		}
	}
	if failures > 0 {
		return fmt.Errorf("%d of the checks failed", failures)
	}
	return nil
}

type detachCommand struct {
	settings `embed:""`
}

func (c *detachCommand) Run(p *process) error {
	cfg, err := c.load(p)
	if err != nil {
		return err
	}
	if len(cfg.Postgres) == 0 {
		return errors.New("no database is configured; give --postgres URL, or the --config that the gateway ran with")
	}
	done, err := ratatosk.Detach(p.ctx, cfg)
	for _, step := range done {
		fmt.Fprintln(p.stdout, printable(step))
	}
	return err
}

type resetCursorsCommand struct {
	settings `embed:""`
}

func (c *resetCursorsCommand) Run(p *process) error {
	cfg, err := c.load(p)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(p.ctx, startTimeout)
	defer cancel()
	if err := ratatosk.ResetCursors(ctx, cfg); err != nil {
		return err
	}
	_, err = fmt.Fprintln(p.stdout, "The log has a new identity. A client that resumes from an earlier cursor gets Y_GAP, and then all that the log holds.")
	return err
}
