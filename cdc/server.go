package cdc

import (
	"context"
	"fmt"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

const restartNote = " -- then restart Postgres"

// A server holds the facts that decide whether the role can replicate.
type server struct {
	Version        string
	VersionNumber  int
	Standby        bool
	WALLevel       string
	Role, Database string
	MayCreate      bool // a publication
	MaxSlots       int
	UsedSlots      int
	MaxSenders     int
	KeepSize       string // max_slot_wal_keep_size
	StandbyNames   string // synchronous_standby_names
}

func (s *Source) readServer(ctx context.Context) (server, error) {
	var v server
	err := s.pool.QueryRow(ctx, `
		SELECT current_setting('server_version'), current_setting('server_version_num')::int, pg_is_in_recovery(),
			current_setting('wal_level'), session_user, current_database(), has_database_privilege(current_database(), 'CREATE'),
			current_setting('max_replication_slots')::int, (SELECT count(*) FROM pg_replication_slots),
			current_setting('max_wal_senders')::int, coalesce(current_setting('max_slot_wal_keep_size', true), '-1'),
			current_setting('synchronous_standby_names')`,
	).Scan(&v.Version, &v.VersionNumber, &v.Standby, &v.WALLevel, &v.Role, &v.Database, &v.MayCreate,
		&v.MaxSlots, &v.UsedSlots, &v.MaxSenders, &v.KeepSize, &v.StandbyNames)
	if err != nil {
		return v, s.explainConnect(err)
	}
	if v.VersionNumber < 150000 {
		return v, faultf("upgrade to Postgres 15 or later", "Postgres %s is too old", v.Version)
	}
	if v.Standby {
		return v, faultf("point the URL at the primary, or list all hosts and add target_session_attrs=primary", "the server is a standby")
	}
	return v, nil
}

func (v server) checkWALLevel() error {
	if v.WALLevel == "logical" {
		return nil
	}
	return faultf("ALTER SYSTEM SET wal_level = logical;"+restartNote, "wal_level is %s, and must be logical", v.WALLevel)
}

func (v server) checkFreeSlot() error {
	if v.UsedSlots < v.MaxSlots {
		return nil
	}
	return faultf(fmt.Sprintf("ALTER SYSTEM SET max_replication_slots = %d;%s; or drop an unused slot with pg_drop_replication_slot", v.MaxSlots+4, restartNote),
		"no replication slot is free: all %d are taken", v.MaxSlots)
}

// explainReplication adds the fix to an error from opening a replication connection.
// Hosted servers grant the right in ways of their own, so trying is the only sure test.
func (v server) explainReplication(err error) error {
	switch sqlState(err) {
	case permissionDenied:
		return faultf("ALTER ROLE "+catalog.Quote(v.Role)+" REPLICATION;", "the role %q may not replicate", v.Role)
	case tooManyConnections:
		return faultf(fmt.Sprintf("ALTER SYSTEM SET max_wal_senders = %d;%s", v.MaxSenders+4, restartNote), "no WAL sender is free: %v", err)
	}
	return fmt.Errorf("open replication connection: %w", err)
}
