package eventlog

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

// An embedded store pays one fsync for each entry, and about a dozen for an
// atomic batch of any size. A cluster groups its writes by itself.
const atomicFrom = 12

const (
	gatherFrom = 8 // writers
	gatherFor  = 2 * time.Millisecond
)

var errNoAnswer = errors.New("NATS did not confirm the write in time")

// A committer sends rounds to the stream, one at a time.
type committer struct {
	*Log
	inbox   string
	replies chan *nats.Msg
	sent    int // numbers the replies, so that a late one is not taken for another's
	buf     []byte
	timer   *time.Timer
}

func (l *Log) commitAll(ctx context.Context) {
	c := committer{Log: l, inbox: l.conn.NATS.NewInbox() + ".", replies: make(chan *nats.Msg, 4*roundEntries), timer: time.NewTimer(0)}
	sub, err := l.conn.NATS.ChanSubscribe(c.inbox+"*", c.replies)
	if err != nil { // Only a closed connection refuses a subscription, and each write will say so.
		l.log.Error("cannot write to the log", "error", err)
	}
	defer sub.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	for running := true; running; {
		select {
		case <-l.queue.kick:
		case <-ctx.Done():
			l.queue.close()
			running = false
		}
		for r := l.queue.take(); r != nil; r = l.queue.take() {
			c.commit(r)
			c.gather(r.writes + l.queue.waiting())
		}
	}
}

// gather gives the writers that are about a moment to come with their next
// write. Else the first of them would get a commit to itself, which costs as much
// as one for all. It waits for a little fewer than there were, so that the wait
// shrinks when it is not needed, and with few writers not at all.
func (c *committer) gather(writers int) {
	if writers < gatherFrom {
		return
	}
	c.timer.Reset(gatherFor)
	defer c.timer.Stop()
	for !c.queue.has(writers * 15 / 16) {
		select {
		case <-c.queue.kick:
		case <-c.timer.C:
			return
		}
	}
}

func (c *committer) commit(r *round) {
	defer close(r.done)
	if err := cmp.Or(c.Reachable(), c.conn.CheckRoom(r.size)); err != nil {
		fail(r.entries, err)
		return
	}
	if !c.conn.Embedded() || len(r.entries) < atomicFrom || !c.sendAtomic(r.entries) {
		c.sendEach(r.entries)
	}
	for _, e := range r.entries {
		if e.err != nil || e.ack.Duplicate {
			continue
		}
		event.Place(e.events, e.ack.Seq)
		c.committed.Add(uint64(len(e.events)))
		c.activity.count(e.events)
		if c.conn.Embedded() {
			c.show(e)
		}
	}
}

// show hands an entry to this process's readers. With no other writer, that needs no consumer.
func (c *committer) show(e *entry) {
	if before := event.EndOf(e.ack.Seq - 1); c.window.end() != before {
		// A write that was given up on has been stored after all.
		c.index.restart(e.ack.Seq)
		c.window.skipTo(before)
	}
	c.index.add(e.ack.Seq, e.size, e.events)
	c.window.add(e.events, event.EndOf(e.ack.Seq))
}

func fail(entries []*entry, err error) {
	for _, e := range entries {
		e.err = err
	}
}

func (c *committer) send(e *entry, header nats.Header, wantReply bool) error {
	c.buf = event.AppendEntry(c.buf[:0], e.events)
	m := nats.Msg{Subject: c.subject(e.lane), Header: header, Data: c.buf}
	if wantReply {
		m.Reply = c.inbox + strconv.Itoa(c.sent)
		c.sent++
	}
	return c.conn.NATS.PublishMsg(&m)
}

// sendEach sends the entries without waiting between them. Each has its own outcome.
func (c *committer) sendEach(entries []*entry) {
	first := c.sent
	for i, e := range entries {
		if err := c.send(e, e.header, true); err != nil {
			fail(entries[i:], err)
			entries = entries[:i]
			break
		}
	}
	c.collect(entries, first)
}

// sendAtomic sends the entries as one batch. It reports false if the server
// refused the batch, as it does when one entry is a duplicate or is fenced off.
func (c *committer) sendAtomic(entries []*entry) bool {
	id, first, last := rand.Text(), c.sent, len(entries)-1
	for i, e := range entries {
		header := nats.Header{"Nats-Batch-Id": {id}, "Nats-Batch-Sequence": {strconv.Itoa(i + 1)}}
		maps.Copy(header, e.header)
		if i == last {
			header.Set("Nats-Batch-Commit", "1")
		}
		if err := c.send(e, header, i == last); err != nil {
			return false
		}
	}
	c.collect(entries[last:], first)
	ack, err := entries[last].ack, entries[last].err
	if ack.Error != nil {
		return false
	}
	for i, e := range entries {
		e.ack, e.err = natsstore.Ack{Seq: ack.Seq - uint64(last-i)}, err
	}
	return true
}

// collect waits for the replies to entries, which were numbered from first.
func (c *committer) collect(entries []*entry, first int) {
	fail(entries, errNoAnswer)
	c.timer.Reset(c.conn.Patience())
	defer c.timer.Stop()
	for waiting := len(entries); waiting > 0; {
		select {
		case reply := <-c.replies:
			n, _ := strconv.Atoi(strings.TrimPrefix(reply.Subject, c.inbox))
			if i := n - first; i >= 0 && i < len(entries) && errors.Is(entries[i].err, errNoAnswer) {
				entries[i].ack, entries[i].err = natsstore.ParseAck(reply)
				waiting--
			}
		case <-c.timer.C:
			return
		}
	}
}
