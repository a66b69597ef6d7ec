package icon

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A listener is a set of streams, each with a connection of its own.
type listener struct {
	node       *node
	stallAfter time.Duration
	receiver   pubsub.Receiver
	streams    map[string]*stream
	// pruned holds the names whose stored position the node has pruned. Their from_height
	// is even older, so the next Listen starts at the tip of the chain.
	pruned map[string]bool
	// Listen adds to running, and Close waits for it. A Listener's methods never overlap.
	running sync.WaitGroup
}

var errUnlistened = errors.New("unlistened")

func (a *adapter) Connect(ctx context.Context, r pubsub.Receiver) (pubsub.Listener, error) {
	if _, err := a.node.tip(ctx); err != nil {
		return nil, err
	}
	return &listener{node: a.node, stallAfter: a.stallAfter, receiver: r, streams: map[string]*stream{}, pruned: map[string]bool{}}, nil
}

func (l *listener) Listen(ctx context.Context, name, after string) error {
	parsed, err := iconname.Parse(name)
	if err != nil {
		return pubsub.Errorf(pubsub.InvalidChannel, "%v", err)
	}
	if err := l.end(ctx, name); err != nil {
		return err
	}
	start, err := l.start(ctx, name, parsed, after)
	if err != nil {
		return err
	}
	conn, err := l.node.open(ctx, parsed, start)
	if err != nil {
		return l.explain(ctx, name, parsed, after, err)
	}
	delete(l.pruned, name)

	life, stop := context.WithCancelCause(context.Background())
	s := &stream{name: name, parsed: parsed, conn: conn, receiver: l.receiver, stop: stop, done: make(chan struct{})}
	l.streams[name] = s
	started := make(chan struct{})
	l.running.Go(func() {
		defer close(s.done)
		// Report the position first. After a disconnection before the first block, the
		// stream must resume from here, and not from a later tip.
		s.deliver(start, nil)
		close(started)
		stop(s.run(life))
		closeNow(conn)
		if err := context.Cause(life); !errors.Is(err, errUnlistened) {
			l.receiver.Lost(name, l.node.failure(err))
		}
	})
	select {
	case <-started:
		return nil
	case <-ctx.Done():
		stop(errUnlistened)
		return ctx.Err()
	}
}

// start returns the height of the first frame to ask for.
func (l *listener) start(ctx context.Context, name string, parsed iconname.Name, after string) (int64, error) {
	switch {
	case after != "":
		next, err := strconv.ParseUint(after, 10, 63)
		if err != nil {
			return 0, pubsub.ErrPositionLost
		}
		return int64(next), nil
	case parsed.FromHeight == nil || l.pruned[name]:
		tip, err := l.node.tip(ctx)
		return tip + 1, err
	case parsed.Source == iconname.Event: // A block's logs come in the frame of the next height.
		return *parsed.FromHeight + 1, nil
	default:
		return *parsed.FromHeight, nil
	}
}

// explain says why a stream did not open.
func (l *listener) explain(ctx context.Context, name string, parsed iconname.Name, after string, cause error) error {
	if refusedWith(cause, codeTooManyStreams) {
		return pubsub.Errorf(pubsub.Unavailable, "the ICON node allows no more streams (10 by default); raise its wsMaxSession, or put several filters in one channel")
	}
	if !refusedWith(cause, codeInvalidParams) {
		return cause
	}
	// The node uses one code for a bad filter and for a pruned height. Trying again at
	// the tip tells them apart, because only a bad filter is refused there too.
	tip, err := l.node.tip(ctx)
	if err != nil {
		return err
	}
	conn, err := l.node.open(ctx, parsed, tip+1)
	if r, _ := errors.AsType[*refusal](err); refusedWith(err, codeInvalidParams) {
		return pubsub.Errorf(pubsub.InvalidChannel, "check the filter's signature and values: %v", r)
	}
	if err != nil {
		return err
	}
	closeNow(conn)
	switch {
	case after != "":
		l.pruned[name] = true
		return fmt.Errorf("icon: block %s is pruned: %w", after, pubsub.ErrPositionLost)
	case parsed.FromHeight != nil:
		return pubsub.Errorf(pubsub.InvalidChannel, "the ICON node has pruned block %d; give a later from_height (the chain is at %d), or use a node that keeps more", *parsed.FromHeight, tip)
	default:
		return cause
	}
}

func (l *listener) Unlisten(ctx context.Context, name string) error {
	delete(l.pruned, name)
	return l.end(ctx, name)
}

func (l *listener) end(ctx context.Context, name string) error {
	s := l.streams[name]
	if s == nil {
		return nil
	}
	s.stop(errUnlistened)
	select {
	case <-s.done:
		delete(l.streams, name)
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Ping also ends each stream that has stayed silent while the chain grew.
func (l *listener) Ping(ctx context.Context) error {
	tip, err := l.node.tip(ctx)
	if err != nil {
		return err
	}
	for name, s := range l.streams {
		select {
		case <-s.done:
			delete(l.streams, name)
		default:
			if s.stalled(tip, l.stallAfter) {
				s.stop(fmt.Errorf("the stream is silent before block %d, and the chain is at %d", s.behindAt, tip))
			}
		}
	}
	return nil
}

func (l *listener) Close() error {
	for _, s := range l.streams {
		s.stop(errUnlistened)
	}
	l.running.Wait()
	return nil
}
