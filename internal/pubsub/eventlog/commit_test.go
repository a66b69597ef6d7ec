package eventlog

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/memstore"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestAWriteIsAnsweredAndShownOnlyOnceTheStoreHasIt(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		before := want.Must(n.Watch(t.Context(), channel("a")))
		n.link.SetFaults(memstore.Faults{HoldWrites: true})
		pending := n.submit(message("a", "1"), "")

		soon, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := pending.Wait(soon)
		want.Refusal(t, err, pubsub.Unavailable, "deadline exceeded")
		want.Equal(t, "the head", n.Head(), before)
		want.Equal(t, "the events committed", n.Committed(), 0)

		n.link.SetFaults(memstore.Faults{})
		pos := want.Must(pending.Wait(t.Context()))
		synctest.Wait()
		want.Equal(t, "the head", n.Head(), pos)
		want.Equal(t, "the events committed", n.Committed(), 1)
		n.holds("a", "1")
	})
}

func TestWritesAreStoredInTheOrderOfSubmit(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		var events []*event.Event
		var pending []*Pending
		n.whileCommitting(func() {
			for i := range 3 * entriesPerAppend {
				key := ""
				if i%3 == 0 {
					key = strconv.Itoa(i)
				}
				e := message(fmt.Sprint("c", i/2%7), strconv.Itoa(i))
				events = append(events, e)
				pending = append(pending, n.submit(e, key))
			}
		})
		n.forgetWindow()
		read, _ := n.readAll("c*")
		want.Equal(t, "the data", dataOf(read), dataOf(events))
		for i, e := range read {
			want.Equal(t, "the position that the writer was told", want.Must(pending[i].Wait(t.Context())), e.Pos)
		}
	})
}

// entriesOf numbers the entries that hold the events, from 1.
func entriesOf(events []*event.Event) (entries []int) {
	for _, e := range events {
		entries = append(entries, int(e.Pos.Entry()-events[0].Pos.Entry())+1)
	}
	return entries
}

func TestNeighboursArePackedIntoOneEntry(t *testing.T) {
	for name, c := range map[string]struct {
		channels         []string
		kib              int
		embedded, shared []int
	}{
		"one channel":                   {[]string{"a", "a", "a"}, 1, []int{1, 1, 1}, []int{1, 1, 1}},
		"only an embedded log mixes":    {[]string{"a", "b", "b", "a"}, 1, []int{1, 1, 1, 1}, []int{1, 2, 2, 3}},
		"origins are never mixed":       {[]string{"a", "system:invalid", "a"}, 1, []int{1, 2, 3}, []int{1, 2, 3}},
		"an entry has up to 256 KiB":    {[]string{"a", "a", "a"}, 100, []int{1, 1, 2}, []int{1, 1, 2}},
		"a mixed entry has only 32 KiB": {[]string{"a", "b", "c"}, 12, []int{1, 1, 2}, []int{1, 2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(t *testing.T, p place) {
				var events []*event.Event
				for _, on := range c.channels {
					events = append(events, message(on, filler(c.kib)))
				}
				p.open(t, roomy).writeTogether(events...)
				expected := c.embedded
				if p.shared {
					expected = c.shared
				}
				want.Equal(t, "the entries", entriesOf(events), expected)
			})
		})
	}
}

func TestPublishersThatComeStraightBackShareACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		n.link.SetFaults(memstore.Faults{HoldWrites: true})
		last := n.submit(message("a", "held"), "")
		synctest.Wait() // The committer is busy now, so it will take the next writes in one round.
		for range 2 * gatherFrom {
			last = n.submit(message("a", "first"), "")
		}
		synctest.Wait()
		n.link.SetFaults(memstore.Faults{})
		want.Must(last.Wait(t.Context()))

		var again []*event.Event
		for range 3 {
			time.Sleep(gatherFor / 10)
			e := message("a", "again")
			again = append(again, e)
			last = n.submit(e, "")
		}
		want.Must(last.Wait(t.Context()))
		want.Equal(t, "the entries", entriesOf(again), []int{1, 1, 1})
	})
}

func TestAFailedWriteIsAnErrorAndIsNotShown(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.link.SetFaults(memstore.Faults{CutOff: true})
		_, err := n.submit(message("a", "1"), "").Wait(t.Context())
		want.Refusal(t, err, pubsub.Unavailable, "try again")
		n.link.SetFaults(memstore.Faults{})
		n.write("a", "2")
		n.holds("a", "2")
	})
}

func TestAWriteWhoseAckWasLostIsReadLikeAnyOther(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		want.Must(n.Watch(t.Context(), channel("a")))
		n.write("a", "1")
		n.link.SetFaults(memstore.Faults{LoseAcks: true})
		_, err := n.submit(message("a", "2"), "").Wait(t.Context())
		want.Refusal(t, err, pubsub.Unavailable, "try again")
		n.link.SetFaults(memstore.Faults{})
		n.write("a", "3")
		n.holds("a", "1 2 3")
	})
}

func TestAnEventThatTheStoreCannotCarryIsRefused(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		e := message("a", "")
		e.Data = make([]byte, n.MaxEvent()-e.Size()+1)
		_, err := n.Submit(t.Context(), e, "")
		want.Refusal(t, err, pubsub.TooLarge, "max_payload")
		e.Data = e.Data[1:]
		_, err = n.submit(e, "").Wait(t.Context())
		want.NoError(t, err)
	})
}

func TestSubmitBlocksWhileTheQueueIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedPlace().open(t, roomy)
		data := make([]byte, 1<<20)
		n.whileCommitting(func() {
			for range queueSize / len(data) {
				n.submit(&event.Event{Origin: event.Local, Channel: "large", Data: data}, "")
			}
			soon, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := n.Submit(soon, message("a", "1"), "")
			want.Refusal(t, err, pubsub.Unavailable, "deadline exceeded")
		})
		n.write("a", "2")
		n.holds("a", "2")
	})
}

func TestAStoppingLogCommitsWhatIsQueuedAndRefusesMore(t *testing.T) {
	inMemory(t, func(t *testing.T, p place) {
		n := p.open(t, roomy)
		n.whileCommitting(func() {
			n.submit(message("a", "1"), "")
			n.submit(message("a", "2"), "")
			go n.stop()
			synctest.Wait()
		})
		_, err := n.Submit(t.Context(), message("a", "3"), "")
		want.Refusal(t, err, pubsub.Unavailable, "stopping")
		p.open(t, roomy).holds("a", "1 2")
	})
}
