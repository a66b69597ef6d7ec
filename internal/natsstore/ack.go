package natsstore

import (
	"encoding/json"
	"errors"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// ErrConflict means that a key or subject was written by somebody else meanwhile.
var ErrConflict = errors.New("another node wrote first")

// codeSequenceInFlight is a cluster's "wrong last sequence" while the other write is still on its way.
const codeSequenceInFlight jetstream.ErrorCode = 10164

// An Ack is a stream's answer to a write.
type Ack struct {
	Seq       uint64              `json:"seq"`
	Duplicate bool                `json:"duplicate"`
	Error     *jetstream.APIError `json:"error"`
}

// ParseAck reads the answer to a write. If the Ack's Error is set, the write is known not to have happened.
func ParseAck(reply *nats.Msg) (Ack, error) {
	var ack Ack
	if len(reply.Data) == 0 {
		return ack, errors.New("no NATS server leads the stream")
	}
	if err := json.Unmarshal(reply.Data, &ack); err != nil || ack.Error == nil {
		return ack, err
	}
	if code := ack.Error.ErrorCode; code == jetstream.JSErrCodeStreamWrongLastSequence || code == codeSequenceInFlight {
		return ack, ErrConflict
	}
	return ack, ack.Error
}
