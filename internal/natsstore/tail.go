package natsstore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	heartbeat = 500 * time.Millisecond
	// Every so many heartbeats, a tail checks that its replica still hears the leader.
	heartbeatsPerCheck = 3
)

// A Step is what a tail has newly seen: every matching message up to Through
// that the stream still had.
type Step struct {
	Msgs    []Msg
	Through uint64
	// Lagged is set if the server was holding messages back for this tail, which
	// is when retention may have removed some before they were sent.
	Lagged bool
}

// Tail calls fn, in order, with the messages after a sequence number that match
// any of the filters; while none comes, it reports how far the stream has moved.
// It returns at the first doubt, and the caller starts it again where it got to.
func (s *Stream) Tail(ctx context.Context, filters []string, after uint64, fn func(Step) error) error {
	nc := s.conn.NATS
	inbox, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return err
	}
	defer inbox.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.

	name := rand.Text()[:12]
	consumer := s.Name + "." + name
	defer nc.Publish("$JS.API.CONSUMER.DELETE."+consumer, nil) //nolint:errcheck // It expires anyway.
	err = s.conn.api(ctx, "CONSUMER.CREATE."+consumer, map[string]any{"stream_name": s.Name, "config": jetstream.ConsumerConfig{
		Name:              name,
		DeliverSubject:    inbox.Subject,
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       after + 1,
		FilterSubjects:    filters,
		AckPolicy:         jetstream.AckNonePolicy,
		FlowControl:       true,
		IdleHeartbeat:     heartbeat,
		InactiveThreshold: 10 * time.Second,
		Replicas:          1,
		MemoryStorage:     true,
	}}, nil)
	if err != nil {
		return err
	}

	t := tail{stream: s, inbox: inbox, seq: after, holding: true}
	for {
		step, err := t.next(ctx)
		if err == nil {
			err = fn(step)
		}
		if err != nil {
			return err
		}
	}
}

type tail struct {
	stream *Stream
	inbox  *nats.Subscription

	seq       uint64 // in the stream
	delivered uint64 // by the consumer
	holding   bool   // the server may have had more to send
	idle      int    // heartbeats
	leaderSeq uint64 // at the last check
}

// next waits for a message, and takes along those that came with it.
func (t *tail) next(ctx context.Context) (Step, error) {
	const most = 1000
	wait, cancel := context.WithTimeout(ctx, t.stream.conn.Patience())
	defer cancel()
	var step Step
	for {
		m, err := t.inbox.NextMsgWithContext(wait)
		if err != nil {
			return Step{}, err
		}
		step.Lagged = step.Lagged || t.holding
		if m.Header.Get("Status") == "" {
			err = t.message(m, &step)
		} else {
			err = t.control(ctx, m)
		}
		step.Through = t.seq
		if waiting, _, _ := t.inbox.Pending(); err != nil || waiting == 0 || len(step.Msgs) == most {
			return step, err
		}
	}
}

var errMissed = errors.New("a message from NATS went missing")

func (t *tail) message(m *nats.Msg, step *Step) error {
	meta, err := m.Metadata()
	if err != nil {
		return err
	}
	if t.delivered++; meta.Sequence.Consumer != t.delivered {
		return errMissed
	}
	t.holding = meta.NumPending > 0
	if meta.Sequence.Stream > t.seq { // A replica that is behind starts earlier than it was asked to.
		t.seq = meta.Sequence.Stream
		step.Msgs = append(step.Msgs, Msg{Subject: m.Subject, Seq: t.seq, Header: m.Header, Data: m.Data})
	}
	return nil
}

func (t *tail) control(ctx context.Context, m *nats.Msg) error {
	if status := m.Header.Get("Status"); status != "100" {
		return fmt.Errorf("NATS answered %s %s", status, m.Header.Get("Description"))
	}
	if resume := strings.TrimSpace(m.Reply + m.Header.Get("Nats-Consumer-Stalled")); resume != "" { // flow control
		t.holding = true
		return t.stream.conn.NATS.Publish(resume, nil)
	}
	if m.Header.Get("Nats-Last-Consumer") != strconv.FormatUint(t.delivered, 10) {
		return errMissed
	}
	seq, err := strconv.ParseUint(m.Header.Get("Nats-Last-Stream"), 10, 64)
	if err != nil {
		return err
	}
	t.seq, t.holding = max(t.seq, seq), false
	if t.idle++; t.idle%heartbeatsPerCheck != 0 || t.stream.conn.Embedded() {
		return nil
	}
	if t.seq < t.leaderSeq {
		return errors.New("the NATS replica has fallen behind its leader")
	}
	if bounds, err := t.stream.Bounds(ctx); err == nil {
		t.leaderSeq = bounds.Last
	}
	return nil
}
