package cdc

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// A wire is a replication connection. Once it has started, one goroutine may
// receive while another sends: they share nothing but the socket.
type wire struct {
	conn *pgconn.PgConn
	name string // its application_name
	traffic
	report, inquire signal // ask the heartbeat to send the position; to ask for the server's
}

// A signal wakes one goroutine. Several that are sent before it wakes count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s *Source) dial(ctx context.Context, applicationName string) (*wire, error) {
	w := &wire{name: applicationName, report: newSignal(), inquire: newSignal()}
	cfg := s.pool.Config().ConnConfig.Config.Copy()
	cfg.RuntimeParams["replication"] = "database"
	cfg.RuntimeParams["application_name"] = applicationName
	cfg.RuntimeParams["search_path"] = valuePath
	if cfg.RuntimeParams["wal_sender_timeout"] == "" {
		// A busy sender looks for questions only at half this interval, which must be within Source.silence.
		cfg.RuntimeParams["wal_sender_timeout"] = "30s"
	}
	cfg.DialFunc = w.wrap(cfg.DialFunc)
	var err error
	if w.conn, err = pgconn.ConnectConfig(ctx, cfg); err != nil {
		return nil, err
	}
	return w, nil
}

func (w *wire) start(ctx context.Context, cfg Config, from pglogrepl.LSN) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	names := "'" + strings.ReplaceAll(catalog.Quote(cfg.Publication), "'", "''") + "'"
	err := pglogrepl.StartReplication(ctx, w.conn, quotedSlot(cfg.Slot), from, pglogrepl.StartReplicationOptions{
		Mode: pglogrepl.LogicalReplication, PluginArgs: []string{"proto_version '1'", "publication_names " + names},
	})
	if err != nil {
		return fmt.Errorf("start replication: %w", err)
	}
	return nil
}

// receive returns the next message of the replication protocol, which is valid until the next call.
func (w *wire) receive() ([]byte, error) {
	for {
		message, err := w.conn.Frontend().Receive()
		if err != nil {
			return nil, err
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			if len(m.Data) > 0 {
				return m.Data, nil
			}
		case *pgproto3.ErrorResponse:
			return nil, pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, errors.New("the server is shutting down")
		}
	}
}

// interrupt makes a blocked receive or send return.
func (w *wire) interrupt() { _ = w.conn.Conn().SetDeadline(time.Unix(1, 0)) }

// close does nothing to a nil wire.
func (w *wire) close() {
	if w == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = w.conn.Conn().SetDeadline(time.Now().Add(time.Second))
	_ = w.conn.Close(ctx) // The socket is closed even if the farewell cannot be sent.
}
