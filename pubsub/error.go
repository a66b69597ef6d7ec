package pubsub

import (
	"errors"
	"fmt"
)

// A Code classifies an [Error]. Y_ERROR frames and HTTP problems carry the same codes.
type Code string

// The codes. Only Unavailable, RateLimited, NoResponder and Timeout are worth a retry.
const (
	BadRequest              Code = "bad_request"
	Unauthorized            Code = "unauthorized"
	Forbidden               Code = "forbidden"
	NotFound                Code = "not_found"
	UnknownAdapter          Code = "unknown_adapter"
	UnknownNamespace        Code = "unknown_namespace"
	InvalidChannel          Code = "invalid_channel"
	InvalidFilter           Code = "invalid_filter"
	InvalidMessage          Code = "invalid_message"
	ReadOnly                Code = "read_only"
	TooLarge                Code = "too_large"
	RateLimited             Code = "rate_limited"
	Unavailable             Code = "unavailable"
	ReplicaIdentityRequired Code = "replica_identity_required"
	NoResponder             Code = "no_responder"
	Timeout                 Code = "timeout"
)

// An Error is a refusal that is shown to the client that caused it. Its message
// names the cause and the fix, and holds no secret.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an [*Error] with a formatted message.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// CodeOf returns the code of the first [*Error] in err's chain. Any other error
// counts as Unavailable, and nil has the empty code.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return Unavailable
}
