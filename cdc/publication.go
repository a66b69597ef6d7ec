package cdc

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

func addTableSQL(t *catalog.Table) string {
	return "ALTER PUBLICATION " + catalog.Quote(t.Publication.Name) + " ADD TABLE " + t.Target() + ";"
}

// preparePublication makes the publication if there is none, or else takes out
// the tables that are no longer asked for. Adding tables to an existing publication is
// left to pollCatalog, which also stores the gaps that they may need.
func (s *Source) preparePublication(ctx context.Context, srv server) (created bool, err error) {
	pub, tables, err := s.survey(ctx)
	if err != nil {
		return false, err
	}
	p := planPublication(s.wanted, srv, pub, tables)
	cannotCreate := len(creationFaults(s.wanted, srv, pub)) > 0
	refusedAtFirstStart := len(p.refusals) > 0 && !s.wasLive.Load()
	if cannotCreate || refusedAtFirstStart {
		return false, errors.Join(p.refusals...)
	}
	if pub.Exists() {
		return false, s.unpublish(ctx, p.unwanted)
	}
	statements := []string{pub.Create()}
	for _, t := range p.add {
		statements = append(statements, addTableSQL(t))
	}
	if _, err := s.pool.Exec(ctx, strings.Join(statements, " ")); err != nil {
		return false, fmt.Errorf("create publication: %w", err)
	}
	s.logger.Info("created the publication", "publication", pub.Name, "tables", len(p.add))
	return true, nil
}

// unpublish takes tables out of the publication. It skips those that the publication does not name.
func (s *Source) unpublish(ctx context.Context, tables []*catalog.Table) error {
	for _, t := range tables {
		if !t.Listed {
			continue
		}
		if _, err := s.pool.Exec(ctx, "ALTER PUBLICATION "+catalog.Quote(s.cfg.Publication)+" DROP TABLE "+t.Target()); err != nil {
			return fmt.Errorf("take table %q out of the publication: %w", t.Channel(), err)
		}
		s.logger.Info("took a table out of the publication", "table", t.Channel())
	}
	return nil
}

// publish adds a table, and reports whether it has never held a row.
//
// What a transaction wrote before the table was added is not streamed, and a snapshot
// would not see those rows until the commit either. So publish waits for the table's
// writers to finish. The wait is brief, because new writers queue up behind it.
func (s *Source) publish(ctx context.Context, t *catalog.Table) (empty bool, err error) {
	err = pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		// The wait of ALTER PUBLICATION blocks no writer, so it can be long enough for autovacuum to give way.
		_, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '2s'; "+addTableSQL(t)+
			" SET LOCAL lock_timeout = '250ms'; LOCK TABLE "+t.Target()+" IN SHARE MODE")
		if err != nil {
			return err
		}
		return tx.QueryRow(ctx, `
			SELECT sum(pg_relation_size(relid)) = 0
			FROM (SELECT $1::oid::regclass UNION SELECT relid FROM pg_partition_tree($1::oid)) AS tree(relid)`, t.OID).Scan(&empty)
	})
	if err != nil {
		return false, fmt.Errorf("add table %q to the publication, which will be tried again: %w", t.Channel(), err)
	}
	s.logger.Info("added a table to the publication", "table", t.Channel())
	return empty, nil
}
