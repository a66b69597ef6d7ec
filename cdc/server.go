package cdc

import (
	"context"
	"fmt"
	"strconv"
)

// A server holds the facts that decide whether the role can replicate.
type server struct {
	Version        string
	VersionNumber  int
	Standby        bool
	WALLevel       string
	Role, Database string
	MayCreate      bool // the role may create a publication
	MaxSlots       int
	UsedSlots      int
	MaxSenders     int
	KeepSize       string // max_slot_wal_keep_size
	StandbyNames   string // synchronous_standby_names
	Host           host
	RDSReplication bool // the role is a member of rds_replication
}

func (s *Source) readServer(ctx context.Context) (server, error) {
	var srv server
	err := s.pool.QueryRow(ctx, `
		SELECT current_setting('server_version'), current_setting('server_version_num')::int, pg_is_in_recovery(),
			current_setting('wal_level'), session_user, current_database(), has_database_privilege(current_database(), 'CREATE'),
			current_setting('max_replication_slots')::int, (SELECT count(*) FROM pg_replication_slots),
			current_setting('max_wal_senders')::int, coalesce(current_setting('max_slot_wal_keep_size', true), '-1'),
			current_setting('synchronous_standby_names'),
			coalesce((SELECT marker FROM unnest($1::text[]) WITH ORDINALITY AS hosts(marker, rank) JOIN pg_roles ON rolname = marker
				WHERE current_setting('is_superuser') = 'off' ORDER BY rank LIMIT 1), ''),
			EXISTS (SELECT FROM pg_roles WHERE rolname = 'rds_replication' AND pg_has_role(session_user, oid, 'MEMBER'))`, hosts,
	).Scan(&srv.Version, &srv.VersionNumber, &srv.Standby, &srv.WALLevel, &srv.Role, &srv.Database, &srv.MayCreate,
		&srv.MaxSlots, &srv.UsedSlots, &srv.MaxSenders, &srv.KeepSize, &srv.StandbyNames, &srv.Host, &srv.RDSReplication)
	if err != nil {
		return srv, s.explainConnect(err)
	}
	if srv.VersionNumber < 150000 {
		return srv, faultf("upgrade to Postgres 15 or later", "Postgres %s is too old", srv.Version)
	}
	if srv.Standby {
		return srv, faultf("point the URL at the primary, or list all hosts and add target_session_attrs=primary", "the server is a standby")
	}
	return srv, nil
}

func (srv server) checkWALLevel() error {
	if srv.WALLevel == "logical" {
		return nil
	}
	return faultf(srv.Host.walLevelFix(), "wal_level is %s, and must be logical", srv.WALLevel)
}

func (srv server) checkFreeSlot() error {
	if srv.UsedSlots < srv.MaxSlots {
		return nil
	}
	return faultf(srv.Host.settingFix("max_replication_slots", strconv.Itoa(srv.MaxSlots+4))+
		"; or, as any role that may replicate, drop an unused slot with pg_drop_replication_slot",
		"no replication slot is free: all %d are taken", srv.MaxSlots)
}

// explainReplication adds the fix to an error from opening a replication connection.
// Hosted servers grant the right to replicate in ways of their own, such as rds_replication, so trying is the only sure test.
func (srv server) explainReplication(err error) error {
	switch sqlState(err) {
	case permissionDenied:
		return faultf(srv.replicationFix(), "the role %q may not replicate", srv.Role)
	case tooManyConnections:
		return faultf(srv.Host.settingFix("max_wal_senders", strconv.Itoa(srv.MaxSenders+4)), "no WAL sender is free: %v", err)
	}
	return fmt.Errorf("open replication connection: %w", err)
}
