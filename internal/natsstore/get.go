package natsstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A Msg is a stored message. The zero Msg means "none".
type Msg struct {
	Subject string
	Seq     uint64
	Header  nats.Header
	Data    []byte
}

type getRequest struct {
	Seq      uint64 `json:"seq,omitempty"`
	LastFor  string `json:"last_by_subj,omitempty"`
	NextFor  string `json:"next_by_subj,omitempty"`
	Batch    int    `json:"batch,omitempty"`
	MaxBytes int    `json:"max_bytes,omitempty"`
}

// api makes a request of JetStream's JSON API.
func (c *Conn) api(ctx context.Context, subject string, request, response any) error {
	var body []byte
	if request != nil {
		var err error
		if body, err = json.Marshal(request); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.Patience())
	defer cancel()
	reply, err := c.NATS.RequestWithContext(ctx, "$JS.API."+subject, body)
	if err != nil {
		return err
	}
	return decodeReply(reply.Data, response)
}

func decodeReply(data []byte, response any) error {
	var failure struct {
		Error *jetstream.APIError `json:"error"`
	}
	if err := json.Unmarshal(data, &failure); err != nil {
		return err
	}
	if failure.Error != nil {
		return failure.Error
	}
	if response == nil {
		return nil
	}
	return json.Unmarshal(data, response)
}

// Last returns the last message on a subject, from the stream's leader.
func (s *Stream) Last(ctx context.Context, subject string) (Msg, error) {
	return s.fromLeader(ctx, getRequest{LastFor: subject})
}

func (s *Stream) fromLeader(ctx context.Context, request getRequest) (Msg, error) {
	var response struct {
		Message struct {
			Subject string `json:"subject"`
			Seq     uint64 `json:"seq"`
			Header  []byte `json:"hdrs"`
			Data    []byte `json:"data"`
		} `json:"message"`
	}
	err := s.conn.api(ctx, "STREAM.MSG.GET."+s.Name, request, &response)
	if errorCode(err) == jetstream.JSErrCodeMessageNotFound {
		return Msg{}, nil
	}
	m := Msg{Subject: response.Message.Subject, Seq: response.Message.Seq, Data: response.Message.Data}
	if err == nil && len(response.Message.Header) > 0 {
		m.Header, err = nats.DecodeHeadersMsg(response.Message.Header)
	}
	return m, err
}

// Get returns the messages with these ascending sequence numbers, from any replica, and fails if one is not there.
func (s *Stream) Get(ctx context.Context, seqs []uint64) ([]Msg, error) {
	if len(seqs) == 0 {
		return nil, nil
	}
	requests := make([]getRequest, len(seqs))
	for i, seq := range seqs {
		requests[i].Seq = seq
	}
	msgs := make([]Msg, len(seqs))
	left := len(seqs)
	err := s.direct(ctx, requests, func(reply *nats.Msg) (more bool, err error) {
		m, err := directMsg(reply)
		i, asked := slices.BinarySearch(seqs, m.Seq)
		if !asked {
			return false, cmp.Or(err, errors.New("the message is not there"))
		}
		msgs[i], left = m, left-1
		return left > 0, nil
	})
	return msgs, err
}

// Range returns the first messages on subject in [from, to], up to about count
// and size. They are all that the stream still has in [from, through].
func (s *Stream) Range(ctx context.Context, subject string, from, to uint64, count, size int) (msgs []Msg, through uint64, err error) {
	count = int(min(uint64(count), to-from+1))
	msgs, more, err := s.batch(ctx, getRequest{Seq: from, NextFor: subject, Batch: count, MaxBytes: size})
	if err != nil {
		return nil, 0, err
	}
	for i, m := range msgs {
		if m.Seq > to {
			return msgs[:i], to, nil
		}
		from = m.Seq + 1
	}
	if more || from > to {
		return msgs, from - 1, nil
	}
	if s.conn.Embedded() {
		return msgs, to, nil
	}
	// Any replica may have answered. That it has no more proves nothing: it may be behind.
	next, err := s.fromLeader(ctx, getRequest{Seq: from, NextFor: subject})
	if err != nil || next.Seq == 0 || next.Seq > to {
		return msgs, to, err
	}
	return append(msgs, next), next.Seq, nil
}

// batch reads from any replica, and reports whether that replica has more.
func (s *Stream) batch(ctx context.Context, request getRequest) (msgs []Msg, more bool, err error) {
	last := "0"
	err = s.direct(ctx, []getRequest{request}, func(reply *nats.Msg) (bool, error) {
		// Each reply names the one before it, which shows a reply lost on the way.
		if before := reply.Header.Values("Nats-Last-Sequence"); len(before) > 0 && before[len(before)-1] != last {
			return false, errMissed
		}
		m, err := directMsg(reply)
		if m.Seq == 0 {
			more = len(msgs) > 0 && reply.Header.Get("Nats-Num-Pending") != "0"
			return false, err
		}
		msgs, last = append(msgs, m), reply.Header.Get(nats.JSSequence)
		return true, nil
	})
	return msgs, more, err
}

// direct sends all the requests, and passes replies to take while it asks for more.
func (s *Stream) direct(ctx context.Context, requests []getRequest, take func(*nats.Msg) (more bool, err error)) error {
	nc := s.conn.NATS
	ctx, cancel := context.WithTimeout(ctx, s.conn.Patience())
	defer cancel()
	replies, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return err
	}
	defer replies.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	for _, request := range requests {
		body, err := json.Marshal(request)
		if err == nil {
			err = nc.PublishRequest("$JS.API.DIRECT.GET."+s.Name, replies.Subject, body)
		}
		if err != nil {
			return err
		}
	}
	for more := true; more && err == nil; {
		var reply *nats.Msg
		if reply, err = replies.NextMsgWithContext(ctx); err == nil {
			more, err = take(reply)
		}
	}
	return err
}

func directMsg(reply *nats.Msg) (Msg, error) {
	switch status := reply.Header.Get("Status"); status {
	case "":
		seq, err := strconv.ParseUint(reply.Header.Get(nats.JSSequence), 10, 64)
		return Msg{Subject: reply.Header.Get(nats.JSSubject), Seq: seq, Header: reply.Header, Data: reply.Data}, err
	case "204", "404": // end of batch; not found
		return Msg{}, nil
	default:
		return Msg{}, fmt.Errorf("NATS answered %s %s", status, reply.Header.Get("Description"))
	}
}
