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

// restrict keeps only the rows in which a column has one of the values. It does nothing
// unless Postgres is sure to accept every value and to find every match. Doing nothing
// is safe, because the caller of Snapshot filters the rows again.
func (c *condition) restrict(column string, base uint32, values []string) {
	var valid func(string) bool
	switch base {
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		base = pgtype.Int8OID
		valid = isInt8
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.NameOID:
		base = pgtype.TextOID
		valid = c.canMatchText
	case pgtype.NumericOID:
		valid = decimalText.MatchString
	case pgtype.UUIDOID:
		valid = uuidText.MatchString
	case pgtype.BoolOID:
		valid = func(v string) bool { return v == "true" || v == "false" || v == "t" || v == "f" }
	default:
		return
	}
	tooMany := len(c.values)+len(values) > maxParameters
	anyInvalid := slices.ContainsFunc(values, func(v string) bool { return !valid(v) })
	if len(values) == 0 || tooMany || anyInvalid {
		return
	}
	places := make([]string, len(values))
	for i, v := range values {
		c.values = append(c.values, []byte(v))
		c.types = append(c.types, base)
		places[i] = "$" + strconv.Itoa(len(c.values))
	}
	c.terms = append(c.terms, catalog.Quote(column)+" OPERATOR(pg_catalog.=) ANY (ARRAY["+strings.Join(places, ", ")+"])")
}

func isInt8(v string) bool {
	_, err := strconv.ParseInt(v, 10, 64)
	return err == nil
}

// canMatchText reports whether Postgres accepts v, and finds every row whose record shows v.
func (c *condition) canMatchText(v string) bool {
	for _, r := range v {
		if r == 0 || r == utf8.RuneError { // In a record, U+FFFD may stand for bytes that were not UTF-8.
			return false
		}
		if r >= utf8.RuneSelf && !c.utf8 {
			return false
		}
	}
	return true
}

func (c *condition) String() string {
	if len(c.terms) == 0 {
		return ""
	}
	return " WHERE " + strings.Join(c.terms, " AND ")
}
