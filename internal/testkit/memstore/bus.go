package memstore

import (
	"bytes"
	"context"
	"math"
	"slices"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/queue"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// A subscriber is one Listen or Answer. Its goroutine runs its deliveries in order.
type subscriber struct {
	store   *Store
	filter  string
	inbox   *queue.Queue[func()]
	receive func(subject string, q store.Question)
}

func (s *Store) subscribe(filter string, receive func(string, store.Question)) (stop func()) {
	const inboxLength = 1 << 16
	sub := &subscriber{store: s, filter: filter, inbox: queue.New[func()](inboxLength), receive: receive}
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.subscribers = append(s.server.subscribers, sub)
	stopped := make(chan struct{})
	go sub.run(stopped)
	return func() {
		s.server.mu.Lock()
		defer s.server.mu.Unlock()
		s.server.subscribers = slices.DeleteFunc(s.server.subscribers, func(other *subscriber) bool { return other == sub })
		close(stopped)
	}
}

func (sub *subscriber) run(stopped <-chan struct{}) {
	for {
		select {
		case <-sub.inbox.Ready():
			for _, deliver := range sub.inbox.TakeAll() {
				deliver()
			}
		case <-stopped:
			return
		}
	}
}

// send delivers to at most so many subscribers, and returns how many it found.
func (s *Store) send(subject string, q store.Question, most int) (sent int, err error) {
	if s.faultsOf("").CutOff {
		return 0, ErrFault
	}
	q.Data = bytes.Clone(q.Data)
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	for _, sub := range s.server.subscribers {
		if sent < most && matches(sub.filter, subject) && !sub.store.faultsOf("").CutOff {
			sub.inbox.TryPut(func() { sub.receive(subject, q) }, 1)
			sent++
		}
	}
	return sent, nil
}

// Broadcast implements [store.Bus].
func (s *Store) Broadcast(subject string, data []byte) error {
	_, err := s.send(subject, store.Question{Data: data}, math.MaxInt)
	return err
}

// Listen implements [store.Bus].
func (s *Store) Listen(filter string, receive func(subject string, data []byte)) (stop func()) {
	return s.subscribe(filter, func(subject string, q store.Question) { receive(subject, q.Data) })
}

// Ask implements [store.Bus].
func (s *Store) Ask(ctx context.Context, subject string, timeout time.Duration, data []byte) ([]byte, error) {
	answers := make(chan []byte, 1)
	sent, err := s.send(subject, store.Question{Data: data, Timeout: timeout, Reply: func(answer []byte) { answers <- answer }}, 1)
	if err != nil {
		return nil, err
	}
	if sent == 0 {
		return nil, store.ErrNoAnswerer
	}
	select {
	case answer := <-answers:
		return answer, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Answer implements [store.Bus].
func (s *Store) Answer(subject string, receive func(store.Question)) (stop func()) {
	return s.subscribe(subject, func(_ string, q store.Question) { receive(q) })
}
