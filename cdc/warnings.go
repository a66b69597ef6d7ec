package cdc

import (
	"context"
	"slices"
	"strings"
)

// Warnings returns what is wrong although the stream works, each with its fix, as the last
// poll of the catalog found it. It makes no query and never blocks.
func (s *Source) Warnings() []string {
	if warnings := s.warnings.Load(); warnings != nil {
		return slices.Clone(*warnings)
	}
	return nil
}

func (s *Source) setWarnings(ctx context.Context, faults []error) {
	const most = 50 // so that a source's status stays small
	var warnings []string
	for _, err := range faults {
		s.warnOnce(ctx, err)
		if len(warnings) < most {
			warnings = append(warnings, err.Error())
		}
	}
	s.warnings.Store(&warnings)
}

// warnOnce logs an error only the first time, because every poll of the catalog would repeat it.
func (s *Source) warnOnce(ctx context.Context, err error) {
	if _, repeated := s.warned.LoadOrStore(err.Error(), nil); !repeated && ctx.Err() == nil {
		s.logger.Warn("the database needs attention", "problem", err)
	}
}

// standbyWarning reads synchronous_standby_names afresh, because it can change while the gateway runs.
func (s *Source) standbyWarning(ctx context.Context) []error {
	var names string
	if s.pool.QueryRow(ctx, `SELECT current_setting('synchronous_standby_names')`).Scan(&names) != nil {
		return nil // The poll's other queries report the trouble.
	}
	if err := checkStandbyNames(names); err != nil {
		return []error{err}
	}
	return nil
}

func checkStandbyNames(names string) error {
	if !strings.Contains(names, "*") {
		return nil
	}
	return faultf("name the real standbys in synchronous_standby_names, in place of *; that takes a superuser, or on a hosted server its settings or its support",
		"synchronous_standby_names has *, so Postgres counts the gateway as a synchronous standby: a commit can be "+
			"acknowledged before any real standby has it, and then be lost in a failover, and commits may wait for the gateway")
}
