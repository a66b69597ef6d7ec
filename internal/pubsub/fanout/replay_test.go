package fanout_test

import (
	"io"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestAResumeGivesExactlyWhatFollowsItsCursor(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		var cursors, all []string
		for n := range 8 {
			all = append(all, strconv.Itoa(n))
			cursors = append(cursors, r.log.add(message("other", "0"), message("a", all[n])))
		}
		var clients []*client
		for _, cursor := range cursors {
			clients = append(clients, r.subscribe(spec("a", cursor)))
		}
		r.log.add(message("a", "8"))
		for n, c := range clients {
			c.expect(slices.Concat([]string{"CONNECTED"}, all[n+1:], []string{"8"})...)
		}
	})
}

func TestSubscriptionsThatResumeTogetherKeepOneOrderAndRepeatNothing(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		first := r.log.add(message("a", "1"))
		later := r.log.add(message("b", "2"), message("a", "3"), message("b", "4"))
		r.log.add(message("a", "5"), message("b", "6"))
		c := r.open(fanout.SessionOptions{})
		release := c.Hold()
		c.subscribe(spec("b", later))
		c.subscribe(spec("a", first))
		c.expect("CONNECTED", "CONNECTED")
		release()
		c.expect("3", "5", "6")
	})
}

func TestASlowClientIsFedFromTheLogAndHoldsUpNobody(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		slow, quick := r.subscribe(spec("a", "")), r.subscribe(spec("a", ""))
		slow.block()
		for n := range 8 {
			r.log.add(large("a", n))
		}
		quick.expect("CONNECTED", "0", "1", "2", "3", "4", "5", "6", "7")
		slow.expect("CONNECTED", "0")
		slow.unblock()
		slow.expect("1", "2", "3", "4", "5", "6", "7")
		r.log.add(message("a", "8"))
		slow.expect("8")
		want.Equal(t, "times that a client fell behind", r.Stats().FellBehind, 1)
	})
}

func TestAFailedReadIsTriedAgainAndWhatExpiresMeanwhileIsAGap(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		cursor := r.log.add(message("a", "1"))
		r.log.add(message("a", "2"), message("a", "3"))
		r.log.change(func() { r.log.failure = io.EOF })
		c := r.subscribe(spec("a", cursor))
		time.Sleep(time.Minute)
		c.expect("CONNECTED")
		r.log.change(func() { r.log.failure, r.log.expired = nil, event.EndOf(2) })
		time.Sleep(time.Second)
		want.Equal(t, "the gap's cursor", c.expect("GAP expired", "3")[0].Cursor, logID.At(event.EndOf(2)))
	})
}

func TestACursorThatHasExpiredGivesAGapUntilTheClientHasSeenIt(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		cursor := r.log.add(message("a", "1"))
		r.log.add(message("a", "2"), message("a", "3"))
		r.log.change(func() { r.log.expired = event.EndOf(2) })
		frames := r.subscribe(spec("a", cursor)).expect("CONNECTED", "GAP expired", "3")
		want.Equal(t, "the cursor of Y_CONNECTED", frames[0].Cursor, cursor)
		r.subscribe(spec("a", frames[1].Cursor)).expect("CONNECTED", "3")
		r.subscribe(spec("a", "oldest")).expect("CONNECTED", "3")
	})
}

func TestAClientFromTheOldestIsToldOfWhatExpiresAfterItSubscribed(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		r.log.add(message("a", "1"))
		r.log.change(func() { r.log.failure = io.EOF })
		c := r.subscribe(spec("a", "oldest"))
		r.log.add(message("a", "2"), message("a", "3"))
		r.log.change(func() { r.log.failure, r.log.expired = nil, event.EndOf(2) })
		time.Sleep(time.Second)
		c.expect("CONNECTED", "GAP expired", "3")
	})
}

func TestEventsThatTheLivePathMissedComeFromTheLog(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		c := r.subscribe(spec("a", ""))
		r.log.add(message("a", "1"))
		r.log.change(func() {
			r.log.append(message("a", "2"), message("a", "3"))
			r.log.notInMemory = r.log.head()
		})
		r.log.add(message("a", "4"))
		c.expect("CONNECTED", "1", "2", "3", "4")
	})
}

func TestAPingCarriesACursorThatNoSubscriptionIsBehind(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		old := r.log.add(message("b", "1"))
		c := r.open(fanout.SessionOptions{Pings: true})
		quiet := c.subscribe(spec("a", ""))
		latest := r.log.add(message("b", "2"))
		quiet.Confirm(nil)
		time.Sleep(25 * time.Second)
		frames := c.expect("CONNECTED", "CONNECTED", "PING")
		want.Equal(t, "the cursors on a quiet channel", []string{frames[1].Cursor, frames[2].Cursor}, []string{latest, latest})

		r.log.change(func() { r.log.failure = io.EOF })
		c.subscribe(spec("b", old))
		time.Sleep(29 * time.Second)
		c.expect("CONNECTED") // The ping is put off while the subscriptions are apart.
		time.Sleep(time.Second)
		want.Equal(t, "the cursor with one subscription behind", c.expect("PING")[0].Cursor, old)

		defer c.Await()()
		time.Sleep(30 * time.Second)
		want.Equal(t, "whether the cursor is partial while a subscription is to come", isPartial(c.expect("PING")[0].Cursor), true)
	})
}

func TestOneCursorIsPartialWhileSubscriptionsAreApart(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		old := r.log.add(message("b", "1"))
		r.log.add(message("b", "2"))
		c := r.open(fanout.SessionOptions{OneCursor: true})
		c.subscribe(spec("a", ""))
		c.subscribe(spec("b", old))
		frames := c.expect("CONNECTED", "CONNECTED", "2")
		want.Equal(t, "whether the replayed event's cursor is partial", isPartial(frames[2].Cursor), true)
		latest := r.log.add(message("a", "3"))
		want.Equal(t, "the cursor once they are together", c.expect("3")[0].Cursor, latest)
	})
}
