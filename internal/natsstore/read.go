package natsstore

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// A getRequest asks JetStream for stored messages.
type getRequest struct {
	Seq      uint64 `json:"seq,omitempty"`
	LastFor  string `json:"last_by_subj,omitempty"`
	NextFor  string `json:"next_by_subj,omitempty"`
	Batch    int    `json:"batch,omitempty"`
	MaxBytes int    `json:"max_bytes,omitempty"`
}

var errMissed = errors.New("a message from NATS went missing")

// Last implements [store.Stream].
func (s *stream) Last(ctx context.Context, subject string) (store.Record, error) {
	return s.askLeader(ctx, getRequest{LastFor: s.prefix + subject})
}

// askLeader returns the zero Record if the stream's leader has no such message.
func (s *stream) askLeader(ctx context.Context, request getRequest) (store.Record, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return store.Record{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.store.Timeout())
	defer cancel()
	reply, err := s.store.conn.RequestWithContext(ctx, "$JS.API.STREAM.MSG.GET."+s.name, body)
	if err != nil {
		return store.Record{}, err
	}
	var response struct {
		Error   *jetstream.APIError `json:"error"`
		Message struct {
			Subject string `json:"subject"`
			Seq     uint64 `json:"seq"`
			Header  []byte `json:"hdrs"`
			Data    []byte `json:"data"`
		} `json:"message"`
	}
	if err := json.Unmarshal(reply.Data, &response); err != nil {
		return store.Record{}, err
	}
	if response.Error != nil {
		if response.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound {
			return store.Record{}, nil
		}
		return store.Record{}, response.Error
	}
	record := s.record(response.Message.Subject, response.Message.Seq, response.Message.Data)
	record.Checkpoint, err = checkpointIn(response.Message.Header)
	return record, err
}

func checkpointIn(encodedHeader []byte) ([]byte, error) {
	if len(encodedHeader) == 0 {
		return nil, nil
	}
	header, err := nats.DecodeHeadersMsg(encodedHeader)
	if err != nil {
		return nil, err
	}
	return base64.StdEncoding.DecodeString(header.Get(checkpointHeader))
}

func (s *stream) record(subject string, seq uint64, data []byte) store.Record {
	return store.Record{Subject: strings.TrimPrefix(subject, s.prefix), Seq: seq, Data: data}
}

// Get implements [store.Stream]. Any replica may answer.
func (s *stream) Get(ctx context.Context, seqs []uint64) ([]store.Record, error) {
	if len(seqs) == 0 {
		return nil, nil
	}
	requests := make([]getRequest, len(seqs))
	for i, seq := range seqs {
		requests[i].Seq = seq
	}
	records := make([]store.Record, len(seqs))
	missing := len(seqs)
	err := s.askReplica(ctx, requests, func(reply *nats.Msg) (more bool, err error) {
		record, err := s.directRecord(reply)
		if err != nil {
			return false, err
		}
		i, asked := slices.BinarySearch(seqs, record.Seq)
		if !asked {
			return false, errors.New("the record is not there")
		}
		records[i] = record
		missing--
		return missing > 0, nil
	})
	return records, err
}

// Range implements [store.Stream].
func (s *stream) Range(ctx context.Context, filter string, from, to uint64, count, size int) (records []store.Record, through uint64, err error) {
	if filter != ">" { // The server has a quicker way for that one.
		filter = s.prefix + filter
	}
	count = int(min(uint64(count), to-from+1))
	records, more, err := s.readBatch(ctx, getRequest{Seq: from, NextFor: filter, Batch: count, MaxBytes: size})
	if err != nil {
		return nil, 0, err
	}
	next := from
	for i, record := range records {
		if record.Seq > to {
			return records[:i], to, nil
		}
		next = record.Seq + 1
	}
	if more || next > to {
		return records, next - 1, nil
	}
	if !s.store.Shared() {
		return records, to, nil
	}
	// That a replica has no more proves nothing, because it may be behind the leader.
	following, err := s.askLeader(ctx, getRequest{Seq: next, NextFor: filter})
	if err != nil {
		return nil, 0, err
	}
	if following.Seq == 0 || following.Seq > to {
		return records, to, nil
	}
	return append(records, following), following.Seq, nil
}

// readBatch reads from any replica, and reports whether that replica has more.
func (s *stream) readBatch(ctx context.Context, request getRequest) (records []store.Record, more bool, err error) {
	lastSeq := "0"
	err = s.askReplica(ctx, []getRequest{request}, func(reply *nats.Msg) (bool, error) {
		// Each reply names the one before it, which shows a reply that was lost on the way.
		before := reply.Header.Values("Nats-Last-Sequence")
		if len(before) > 0 && before[len(before)-1] != lastSeq {
			return false, errMissed
		}
		record, err := s.directRecord(reply)
		if record.Seq == 0 {
			more = len(records) > 0 && reply.Header.Get("Nats-Num-Pending") != "0"
			return false, err
		}
		records = append(records, record)
		lastSeq = reply.Header.Get(nats.JSSequence)
		return true, nil
	})
	return records, more, err
}

// askReplica sends all the requests at once, and passes replies to take for as long as it asks for more.
func (s *stream) askReplica(ctx context.Context, requests []getRequest, take func(*nats.Msg) (more bool, err error)) error {
	conn := s.store.conn
	ctx, cancel := context.WithTimeout(ctx, s.store.Timeout())
	defer cancel()
	replies, err := conn.SubscribeSync(conn.NewInbox())
	if err != nil {
		return err
	}
	defer replies.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	for _, request := range requests {
		body, err := json.Marshal(request)
		if err != nil {
			return err
		}
		if err := conn.PublishRequest("$JS.API.DIRECT.GET."+s.name, replies.Subject, body); err != nil {
			return err
		}
	}
	for {
		reply, err := replies.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		if more, err := take(reply); !more {
			return err
		}
	}
}

// directRecord returns the zero Record for a reply that ends a batch, or that says "not found".
func (s *stream) directRecord(reply *nats.Msg) (store.Record, error) {
	switch reply.Header.Get("Status") {
	case "":
		seq, err := strconv.ParseUint(reply.Header.Get(nats.JSSequence), 10, 64)
		return s.record(reply.Header.Get(nats.JSSubject), seq, reply.Data), err
	case "204", "404":
		return store.Record{}, nil
	default:
		return store.Record{}, statusError(reply)
	}
}

func statusError(m *nats.Msg) error {
	return fmt.Errorf("NATS answered %s %s", m.Header.Get("Status"), m.Header.Get("Description"))
}
