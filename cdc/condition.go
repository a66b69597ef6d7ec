package cdc

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/catalog"
)

// maxParameters keeps a statement well within the protocol's 65,535.
const maxParameters = 10_000

var (
	decimalText = regexp.MustCompile(`^-?[0-9]{1,100}(\.[0-9]{1,100})?$`)
	uuidText    = regexp.MustCompile(`^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$`)
)

// A condition is a snapshot's WHERE clause and its parameters.
type condition struct {
	utf8   bool // the database can hold any string
	terms  []string
	values [][]byte
	types  []uint32
}

// restrict keeps only rows in which a column has one of the values. It does
// nothing unless Postgres is sure to accept them all, and to find every match.
func (c *condition) restrict(column string, base uint32, values []string) {
	var valid func(string) bool
	switch base {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		base, valid = pgtype.Int8OID, func(v string) bool {
			_, err := strconv.ParseInt(v, 10, 64)
			return err == nil
		}
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.NameOID:
		base, valid = pgtype.TextOID, func(v string) bool {
			// U+FFFD may stand for bytes that were not UTF-8.
			return !strings.ContainsFunc(v, func(r rune) bool { return r == 0 || r == utf8.RuneError || r >= utf8.RuneSelf && !c.utf8 })
		}
	case pgtype.NumericOID:
		valid = decimalText.MatchString
	case pgtype.UUIDOID:
		valid = uuidText.MatchString
	case pgtype.BoolOID:
		valid = func(v string) bool { return v == "true" || v == "false" || v == "t" || v == "f" }
	default:
		return
	}
	if len(values) == 0 || len(c.values)+len(values) > maxParameters || slices.ContainsFunc(values, func(v string) bool { return !valid(v) }) {
		return
	}
	places := make([]string, len(values))
	for i, v := range values {
		c.values, c.types = append(c.values, []byte(v)), append(c.types, base)
		places[i] = "$" + strconv.Itoa(len(c.values))
	}
	c.terms = append(c.terms, catalog.Quote(column)+" OPERATOR(pg_catalog.=) ANY (ARRAY["+strings.Join(places, ", ")+"])")
}

func (c *condition) String() string {
	if len(c.terms) == 0 {
		return ""
	}
	return " WHERE " + strings.Join(c.terms, " AND ")
}
