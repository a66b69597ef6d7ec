package catalog

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// typePartsSQL lists the labels and fields within each type, at any depth. A part's text is the
// transaction that last changed it, so that a rename which was undone again still shows.
// Money's text holds the locale, which decides what an amount means.
const typePartsSQL = `
WITH RECURSIVE used(root, oid) AS (
	SELECT root, root FROM unnest($1::oid[]) root
	UNION
	SELECT root, unnest((SELECT ARRAY[t.typbasetype, t.typelem]
			|| ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)
			|| ARRAY(SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid))
		FROM pg_type t WHERE t.oid = used.oid))
	FROM used)
SELECT root, 'label ' || e.oid, e.xmin::text FROM used JOIN pg_enum e ON e.enumtypid = used.oid
UNION ALL
SELECT root, 'field ' || t.oid || '.' || a.attnum, a.xmin::text
FROM used JOIN pg_type t ON t.oid = used.oid JOIN pg_attribute a ON a.attrelid = t.typrelid AND a.attnum > 0
UNION ALL
SELECT root, 'money', current_setting('lc_monetary') FROM used WHERE oid = 'money'::regtype`

// ReadTypeParts sets the TypeParts of each table, in one query.
func ReadTypeParts(ctx context.Context, q Querier, tables ...*Table) error {
	users := map[uint32][]*Table{} // by the type's OID
	var oids []uint32
	for _, t := range tables {
		t.TypeParts = nil
		for _, c := range t.Columns {
			if builtin[c.Type].JSON != nil {
				continue
			}
			if users[c.Type] == nil {
				oids = append(oids, c.Type)
			}
			users[c.Type] = append(users[c.Type], t)
		}
	}
	if len(oids) == 0 {
		return nil
	}
	var (
		oid        uint32
		part, text string
	)
	rows, _ := q.Query(ctx, typePartsSQL, oids) // The rows carry the error.
	_, err := pgx.ForEachRow(rows, []any{&oid, &part, &text}, func() error {
		for _, t := range users[oid] {
			if t.TypeParts == nil {
				t.TypeParts = map[string]string{}
			}
			t.TypeParts[part] = text
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the definitions of types: %w", err)
	}
	return nil
}
