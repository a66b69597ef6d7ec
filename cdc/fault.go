package cdc

import (
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// The SQLSTATEs that call for more than a retry.
const (
	badAuthorization   = "28000"
	badPassword        = "28P01"
	unknownDatabase    = "3D000"
	permissionDenied   = "42501"
	unknownObject      = "42704"
	tooManyConnections = "53300"
	lockTimeout        = "55P03"
)

// sqlState returns the code of the server's error in err's chain, or "" if there is none.
func sqlState(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

// A fault is a flaw in the set-up, together with its fix. Stream returns it, and Check lists it.
type fault struct{ what, fix string }

func faultf(fix, format string, args ...any) error {
	return &fault{what: fmt.Sprintf(format, args...), fix: fix}
}

func (f *fault) Error() string { return f.what + "; to fix it: " + f.fix }

func findingOf(severity pubsub.Level, err error) pubsub.Finding {
	if f, ok := errors.AsType[*fault](err); ok {
		return pubsub.Finding{Level: severity, Message: f.what, Fix: f.fix}
	}
	return pubsub.Finding{Level: severity, Message: err.Error()}
}
