package jet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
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

// Get returns one message from any replica, which is right only in an embedded store.
func (s *Stream) Get(ctx context.Context, seq uint64) (Msg, error) {
	reply, err := s.conn.NATS.RequestWithContext(ctx, "$JS.API.DIRECT.GET."+s.Name, fmt.Appendf(nil, `{"seq":%d}`, seq))
	if err != nil {
		return Msg{}, err
	}
	return directMsg(reply)
}

// Range returns the first messages on subject in [from, to], up to about count
// and size. They are all that the stream still has in [from, through].
func (s *Stream) Range(ctx context.Context, subject string, from, to uint64, count, size int) (msgs []Msg, through uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.conn.Patience())
	defer cancel()
	count = int(min(uint64(count), to-from+1))
	msgs, more, err := s.direct(ctx, getRequest{Seq: from, NextFor: subject, Batch: count, MaxBytes: size})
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

// direct reads a batch from any replica, and reports whether that replica has more.
func (s *Stream) direct(ctx context.Context, request getRequest) (msgs []Msg, more bool, err error) {
	nc := s.conn.NATS
	replies, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return nil, false, err
	}
	defer replies.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	body, err := json.Marshal(request)
	if err != nil {
		return nil, false, err
	}
	if err := nc.PublishRequest("$JS.API.DIRECT.GET."+s.Name, replies.Subject, body); err != nil {
		return nil, false, err
	}
	for last := "0"; ; {
		reply, err := replies.NextMsgWithContext(ctx)
		if err != nil {
			return nil, false, err
		}
		// Each reply names the one before it, which shows a reply lost on the way.
		if before := reply.Header.Values("Nats-Last-Sequence"); len(before) > 0 && before[len(before)-1] != last {
			return nil, false, errors.New("a reply from NATS went missing")
		}
		m, err := directMsg(reply)
		if m.Seq == 0 {
			return msgs, len(msgs) > 0 && reply.Header.Get("Nats-Num-Pending") != "0", err
		}
		msgs, last = append(msgs, m), reply.Header.Get(nats.JSSequence)
	}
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
