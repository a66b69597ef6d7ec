package natsstore

import (
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const (
	heartbeat = 500 * time.Millisecond
	// After so many heartbeats, a tail checks that its replica still keeps up with the leader.
	heartbeatsPerCheck = 3
	recordsPerStep     = 1000
)

// Tail implements [store.Stream] with a push consumer that lives as long as the call.
func (s *stream) Tail(ctx context.Context, filters []string, after uint64, fn func(store.Step) error) error {
	conn := s.store.conn
	inbox, err := conn.SubscribeSync(conn.NewInbox())
	if err != nil {
		return err
	}
	defer inbox.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	name := rand.Text()[:12]
	// Waiting for the answer, as nats.go would, could hold up a tail that is leaving a dead server.
	defer conn.Publish("$JS.API.CONSUMER.DELETE."+s.name+"."+name, nil) //nolint:errcheck // The consumer expires anyway.
	if err := s.createConsumer(ctx, name, inbox.Subject, filters, after); err != nil {
		return err
	}
	t := tail{stream: s, inbox: inbox, seq: after, lagging: true}
	for {
		step, err := t.next(ctx)
		if err != nil {
			return err
		}
		if err := fn(step); err != nil {
			return err
		}
	}
}

func (s *stream) createConsumer(ctx context.Context, name, inbox string, filters []string, after uint64) error {
	subjects := make([]string, len(filters))
	for i, filter := range filters {
		subjects[i] = s.prefix + filter
	}
	ctx, cancel := context.WithTimeout(ctx, s.store.Timeout())
	defer cancel()
	_, err := s.store.js.CreatePushConsumer(ctx, s.name, jetstream.ConsumerConfig{
		Name:              name,
		DeliverSubject:    inbox,
		DeliverPolicy:     jetstream.DeliverByStartSequencePolicy,
		OptStartSeq:       after + 1,
		FilterSubjects:    subjects,
		AckPolicy:         jetstream.AckNonePolicy,
		FlowControl:       true,
		IdleHeartbeat:     heartbeat,
		InactiveThreshold: 10 * time.Second,
		Replicas:          1,
		MemoryStorage:     true,
	})
	return err
}

// A tail reads what one consumer pushes, and checks that nothing is lost on the way.
type tail struct {
	stream *stream
	inbox  *nats.Subscription

	seq        uint64 // how far in the stream it has got
	delivered  uint64 // how many messages the consumer has sent
	lagging    bool   // the server may have more to send
	heartbeats int
	leaderSeq  uint64 // where the leader was at the last check
}

// next waits for a message, and takes along those that arrived with it.
func (t *tail) next(ctx context.Context) (store.Step, error) {
	wait, cancel := context.WithTimeout(ctx, t.stream.store.Timeout())
	defer cancel()
	var step store.Step
	for {
		m, err := t.inbox.NextMsgWithContext(wait)
		if err != nil {
			return store.Step{}, err
		}
		step.Lagged = step.Lagged || t.lagging
		switch m.Header.Get("Status") {
		case "":
			err = t.takeRecord(m, &step)
		case "100":
			err = t.takeControl(ctx, m)
		default:
			err = statusError(m)
		}
		if err != nil {
			return store.Step{}, err
		}
		step.Through = t.seq
		if waiting, _, _ := t.inbox.Pending(); waiting == 0 || len(step.Records) == recordsPerStep {
			return step, nil
		}
	}
}

func (t *tail) takeRecord(m *nats.Msg, step *store.Step) error {
	meta, err := m.Metadata()
	if err != nil {
		return err
	}
	t.delivered++
	if meta.Sequence.Consumer != t.delivered {
		return errMissed
	}
	t.lagging = meta.NumPending > 0
	if meta.Sequence.Stream > t.seq { // A replica that is behind starts earlier than it was asked to.
		t.seq = meta.Sequence.Stream
		step.Records = append(step.Records, t.stream.record(m.Subject, t.seq, m.Data))
	}
	return nil
}

// takeControl handles a flow-control request or a heartbeat.
func (t *tail) takeControl(ctx context.Context, m *nats.Msg) error {
	if resume := strings.TrimSpace(m.Reply + m.Header.Get("Nats-Consumer-Stalled")); resume != "" {
		t.lagging = true
		return t.stream.store.conn.Publish(resume, nil)
	}
	if m.Header.Get("Nats-Last-Consumer") != strconv.FormatUint(t.delivered, 10) {
		return errMissed
	}
	seq, err := strconv.ParseUint(m.Header.Get("Nats-Last-Stream"), 10, 64)
	if err != nil {
		return err
	}
	t.seq = max(t.seq, seq)
	t.lagging = false
	t.heartbeats++
	if t.heartbeats%heartbeatsPerCheck == 0 && t.stream.store.Shared() {
		return t.checkReplica(ctx)
	}
	return nil
}

// checkReplica finds a replica that is cut off from its leader. Such a replica goes on sending heartbeats.
func (t *tail) checkReplica(ctx context.Context) error {
	if t.seq < t.leaderSeq {
		return errors.New("the NATS replica has fallen behind its leader")
	}
	if bounds, err := t.stream.Bounds(ctx); err == nil {
		t.leaderSeq = bounds.Last
	}
	return nil
}
