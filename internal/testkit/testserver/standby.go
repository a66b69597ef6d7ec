package testserver

import (
	"os"
	"path/filepath"
	"testing"
)

// StandbySlot names the physical slot from which [Postgres.StartStandby]'s cluster streams.
const StandbySlot = "standby"

// StartStandby starts a physical standby of the cluster, with the feedback that the synchronisation of slots needs.
// It restarts the cluster in order to copy it.
func (p *Postgres) StartStandby(t testing.TB) *Postgres {
	t.Helper()
	p.Stop(t)
	p.WriteFile(t, "standby.signal", nil) // It is for the copy.
	standby := StartPostgres(t, PostgresVersion(p.version), PostgresFrom(os.DirFS(p.DataDir())),
		PostgresSetting("primary_conninfo", p.URL()), PostgresSetting("primary_slot_name", StandbySlot),
		PostgresSetting("hot_standby_feedback", "on"), PostgresSetting("wal_retrieve_retry_interval", "100ms"))
	if err := os.Remove(filepath.Join(p.DataDir(), "standby.signal")); err != nil {
		t.Fatal(err)
	}
	p.Start(t)
	p.Exec(t, "SELECT pg_create_physical_replication_slot($1, true)", StandbySlot)
	Eventually(t, func() error {
		conn := p.Connect(t)
		defer conn.Close(t.Context())
		return conn.QueryRow(t.Context(), "SELECT FROM pg_stat_replication WHERE state = 'streaming'").Scan()
	})
	return standby
}

// Promote makes a standby the primary, and waits until it takes writes.
func (p *Postgres) Promote(t testing.TB) {
	t.Helper()
	p.Exec(t, "SELECT pg_promote()")
}
