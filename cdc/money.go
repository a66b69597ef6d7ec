package cdc

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// forReplication is a key of the context in which a replication connection is opened.
type forReplication struct{}

// A moneyLocale is the lc_monetary that a source's connections share. Each replication
// connection chooses it afresh, and the pool follows, so that snapshots and filters
// agree with the stream even if the database's setting changes meanwhile.
type moneyLocale struct {
	pool   *pgxpool.Pool
	chosen atomic.Pointer[string] // nil until there has been a replication connection
}

// apply sets the locale of a new connection.
func (m *moneyLocale) apply(ctx context.Context, conn *pgconn.PgConn) error {
	replicates := ctx.Value(forReplication{}) != nil
	chosen := m.chosen.Load()
	// The chosen locale can be missing from a server that has taken over from another.
	if chosen != nil && !replicates && setMoneyLocale(ctx, conn, *chosen) == nil {
		return nil
	}
	locale, err := chooseMoneyLocale(ctx, conn)
	if err != nil {
		return fmt.Errorf("read lc_monetary: %w", err)
	}
	if replicates && (chosen == nil || *chosen != locale) {
		m.chosen.Store(&locale)
		m.pool.Reset()
	}
	return setMoneyLocale(ctx, conn, locale)
}

// chooseMoneyLocale returns C wherever that gives the right amounts. Postgres stores money as a
// whole number of the smallest unit, and C takes that unit to be a hundredth, which a yen is not.
func chooseMoneyLocale(ctx context.Context, conn *pgconn.PgConn) (string, error) {
	const dataException = "22"
	results, err := conn.Exec(ctx, `SELECT CASE scale(1::money::numeric) WHEN 2 THEN 'C' ELSE current_setting('lc_monetary') END`).ReadAll()
	switch {
	case strings.HasPrefix(sqlState(err), dataException):
		return "C", nil // The database's encoding lacks the locale's currency sign, so nobody can use money under that locale.
	case err != nil:
		return "", err
	}
	return string(results[0].Rows[0][0]), nil
}

// setMoneyLocale sends the name in hex, because a replication connection takes no parameters.
func setMoneyLocale(ctx context.Context, conn *pgconn.PgConn, locale string) error {
	return conn.Exec(ctx, `SELECT set_config('lc_monetary', convert_from('\x`+hex.EncodeToString([]byte(locale))+`', 'UTF8'), false)`).Close()
}
