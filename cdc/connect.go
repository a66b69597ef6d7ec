package cdc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// settings override those of the server, the database, the role and the URL.
var settings = map[string]string{
	// These fix how values are printed.
	"timezone":              "UTC",
	"datestyle":             "ISO, MDY",
	"intervalstyle":         "postgres",
	"extra_float_digits":    "1",
	"bytea_output":          "hex",
	"lc_monetary":           "C",
	"client_encoding":       "UTF8",
	"quote_all_identifiers": "off",

	"standard_conforming_strings":   "on",
	"search_path":                   "",      // Nobody's functions or operators stand in for Postgres's own.
	"row_security":                  "off",   // A policy makes a snapshot fail, instead of hiding rows from it.
	"synchronous_commit":            "local", // Flush, but wait for no standby.
	"default_transaction_isolation": "read committed",
	"jit":                           "off",

	// Making a slot and taking a snapshot last as long as they must. Contexts bound the rest.
	"statement_timeout":                   "0",
	"lock_timeout":                        "0",
	"idle_in_transaction_session_timeout": "0",
}

// valuePath is the search_path under which values are printed. It matters for regclass
// and similar types, which leave out the schema of a name that is on the path.
const valuePath = "public"

func newPool(url string) (*pgxpool.Pool, error) {
	if url == "" {
		return nil, errors.New("the Postgres URL is empty; write postgres://user:password@host/database")
	}
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		// The parser's message quotes the URL, and cannot always find the password in a malformed one.
		return nil, errors.New("the Postgres URL cannot be used; write postgres://user:password@host:5432/database?sslmode=require, " +
			"percent-encode special characters, and check its options and the files that they name")
	}
	params := cfg.ConnConfig.RuntimeParams
	maps.DeleteFunc(params, func(name, _ string) bool {
		_, overridden := settings[strings.ToLower(name)]
		return overridden || name == "replication"
	})
	maps.Copy(params, settings)
	if params["application_name"] == "" {
		params["application_name"] = defaultName
	}
	if cfg.ConnConfig.ConnectTimeout == 0 {
		cfg.ConnConfig.ConnectTimeout = 10 * time.Second
	}
	cfg.ConnConfig.AfterConnect = acceptRawBytes
	cfg.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheStatement
	cfg.MaxConns = maxConnections
	cfg.MinConns = 0
	cfg.MinIdleConns = 0
	cfg.MaxConnIdleTime = time.Minute
	return pgxpool.NewWithConfig(context.Background(), cfg)
}

// acceptRawBytes turns the check for UTF-8 off in a database without an
// encoding, where one stray byte would otherwise stop the stream for ever.
func acceptRawBytes(ctx context.Context, conn *pgconn.PgConn) error {
	if conn.ParameterStatus("server_encoding") != "SQL_ASCII" {
		return nil
	}
	return conn.Exec(ctx, "SET client_encoding = 'SQL_ASCII'").Close()
}

// explainConnect adds the fix to an error from connecting.
func (s *Source) explainConnect(err error) error {
	cfg := s.pool.Config().ConnConfig
	switch sqlState(err) {
	case badPassword:
		return faultf("correct the user and password in the URL, percent-encoding special characters", "%v", err)
	case badAuthorization:
		return faultf(fmt.Sprintf("check that the role %s exists with LOGIN, and that pg_hba.conf admits it to the database %s from this host",
			catalog.Quote(cfg.User), catalog.Quote(cfg.Database)), "%v", err)
	case unknownDatabase:
		return faultf("correct the database's name in the URL", "%v", err)
	case "":
		if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
			return faultf("check that Postgres is running, and the host, port and sslmode in the URL", "%v", err)
		}
	}
	return err
}
