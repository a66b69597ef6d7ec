package cdc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// A plan is what it takes for the publication to follow the configuration.
type plan struct {
	add      []*catalog.Table
	unfit    []*catalog.Table // published, at the cost of the application's updates
	unwanted []*catalog.Table
	refusals []error // about what was asked for by name
	warnings []error
}

func (s *Source) plan(v server, pub catalog.Publication, tables []*catalog.Table) plan {
	var p plan
	if pub.OID == 0 && s.wanted.empty() {
		p.refusals = append(p.refusals, faultf("name the tables with --tables, or CREATE PUBLICATION "+catalog.Quote(pub.Name)+" FOR TABLE …;",
			"no tables are named, and there is no publication %q", pub.Name))
	}
	if pub.OID == 0 && !v.MayCreate {
		p.refusals = append(p.refusals, faultf(
			fmt.Sprintf("GRANT CREATE ON DATABASE %s TO %s; -- or have the tables' owner CREATE PUBLICATION %s FOR TABLE …",
				catalog.Quote(v.Database), catalog.Quote(v.Role), catalog.Quote(pub.Name)),
			"the role %q may not create the publication %q", v.Role, pub.Name))
	}
	follows := pub.Managed && !s.wanted.empty()
	missing := slices.Clone(s.wanted.names)
	for _, t := range tables {
		wanted, named := s.wanted.has(t), s.wanted.named(t)
		if named {
			missing = slices.DeleteFunc(missing, func(name string) bool { return name == t.Channel() })
		}
		var err error
		switch why, fix := t.Unfit(); {
		case !wanted && !t.Listed && !t.Published():
		case follows && !wanted:
			p.unwanted = append(p.unwanted, t)
		case why != "":
			err = faultf(fix, "%s", why)
			if follows && t.Listed {
				p.unfit = append(p.unfit, t)
			}
		case t.Listed || t.Published():
		case !follows:
			err = faultf(addTable(t), "table %q is not in the publication %q, which the gateway did not make and so leaves alone", t.Channel(), pub.Name)
		case !t.Owned:
			err = faultf(fmt.Sprintf("ALTER TABLE %s OWNER TO %s; -- or have its owner make the publication", t.SQL(), catalog.Quote(v.Role)),
				"the role %q does not own table %q, and so may not publish it", v.Role, t.Channel())
		default:
			p.add = append(p.add, t)
		}
		switch {
		case err != nil && named && follows:
			p.refusals = append(p.refusals, err)
		case err != nil:
			p.warnings = append(p.warnings, err)
		}
	}
	for _, name := range missing {
		err := faultf("create it, or correct its name in `tables`, where letter case counts", "there is no table %q in the database %q", name, v.Database)
		if follows {
			p.refusals = append(p.refusals, err)
		} else {
			p.warnings = append(p.warnings, err)
		}
	}
	return p
}

func addTable(t *catalog.Table) string {
	return "ALTER PUBLICATION " + catalog.Quote(t.Publication.Name) + " ADD TABLE " + t.Target() + ";"
}

// preparePublication makes the publication if there is none, or else takes out
// the tables that are no longer asked for. The watcher adds the rest.
func (s *Source) preparePublication(ctx context.Context, v server) (created bool, err error) {
	pub, tables, err := s.survey(ctx)
	if err != nil {
		return false, err
	}
	p := s.plan(v, pub, tables)
	if len(p.refusals) > 0 && (!s.wasLive.Load() || pub.OID == 0 && (s.wanted.empty() || !v.MayCreate)) {
		return false, errors.Join(p.refusals...)
	}
	if pub.OID != 0 {
		return false, s.unpublish(ctx, p.unwanted)
	}
	statements := []string{pub.Create()}
	for _, t := range p.add {
		statements = append(statements, addTable(t))
	}
	if _, err := s.pool.Exec(ctx, strings.Join(statements, " ")); err != nil {
		return false, fmt.Errorf("create publication: %w", err)
	}
	s.log.Info("created the publication", "publication", pub.Name, "tables", len(p.add))
	return true, nil
}

func (s *Source) unpublish(ctx context.Context, tables []*catalog.Table) error {
	for _, t := range tables {
		if !t.Listed {
			continue
		}
		if _, err := s.pool.Exec(ctx, "ALTER PUBLICATION "+catalog.Quote(s.cfg.Publication)+" DROP TABLE "+t.Target()); err != nil {
			return fmt.Errorf("take table %q out of the publication: %w", t.Channel(), err)
		}
		s.log.Info("took a table out of the publication", "table", t.Channel())
	}
	return nil
}

// publish adds a table, and reports whether it has never held a row.
//
// What a transaction wrote before the table was added is not streamed, and a
// snapshot would not see it before the commit either. So publish waits for the
// table's writers, but only briefly, as new ones queue up behind it.
func (s *Source) publish(ctx context.Context, t *catalog.Table) (blank bool, err error) {
	err = pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		// The first wait blocks no writer, and is long enough for autovacuum to give way.
		_, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '2s'; "+addTable(t)+
			" SET LOCAL lock_timeout = '250ms'; LOCK TABLE "+t.Target()+" IN SHARE MODE")
		if err != nil {
			return err
		}
		return tx.QueryRow(ctx, `
			SELECT sum(pg_relation_size(relid)) = 0
			FROM (SELECT $1::oid::regclass UNION SELECT relid FROM pg_partition_tree($1::oid)) AS tree(relid)`, t.OID).Scan(&blank)
	})
	if err != nil {
		return false, fmt.Errorf("add table %q to the publication, which will be tried again: %w", t.Channel(), err)
	}
	s.log.Info("added a table to the publication", "table", t.Channel())
	return blank, nil
}
