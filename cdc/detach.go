package cdc

import (
	"context"
	"fmt"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// Detach drops the slot, and the publication if the gateway made it. It returns a line
// of text about each step that it finished, even along with an error. It drops nothing
// if the slot is still in use after two seconds.
func (s *Source) Detach(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*queryTimeout)
	defer cancel()
	srv, err := s.readServer(ctx)
	if err != nil {
		return nil, err
	}
	sl, err := s.awaitIdleSlot(ctx, "")
	if err != nil {
		return nil, err
	}
	done := []string{fmt.Sprintf("there is no slot %q", s.cfg.Slot)}
	if sl != nil {
		_, err := s.pool.Exec(ctx, `SELECT pg_drop_replication_slot($1)`, s.cfg.Slot)
		if sqlState(err) == permissionDenied {
			return nil, srv.explainReplication(err)
		}
		if err != nil {
			return nil, fmt.Errorf("drop slot: %w", err)
		}
		done[0] = fmt.Sprintf("dropped the slot %q", s.cfg.Slot)
	}

	pub, err := catalog.ReadPublication(ctx, s.pool, s.cfg.Publication)
	switch {
	case err != nil:
		return done, err
	case !pub.Exists():
		return append(done, fmt.Sprintf("there is no publication %q", pub.Name)), nil
	case !pub.Managed:
		return append(done, fmt.Sprintf("kept the publication %q, which the gateway did not make", pub.Name)), nil
	}
	drop := "DROP PUBLICATION " + catalog.Quote(pub.Name) + ";"
	if _, err := s.pool.Exec(ctx, drop); err != nil {
		return done, faultf(drop+" -- as its owner", "drop publication: %v", err)
	}
	return append(done, fmt.Sprintf("dropped the publication %q", pub.Name)), nil
}
