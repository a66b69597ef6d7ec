package eventlog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var roomy = Retention{Age: time.Hour, Size: 1 << 30}

func open(t *testing.T, opts natsstore.Options, retention Retention) (l *Log, stop func()) {
	opts.Prefix, opts.Log = "test", slog.New(slog.DiscardHandler)
	conn := must(natsstore.Open(t.Context(), opts))
	l = must(Open(t.Context(), conn, must(conn.Bucket(t.Context(), "progress", false)), retention, opts.Log))
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { l.Run(ctx) })
	stop = sync.OnceFunc(func() {
		cancel()
		wg.Wait()
		conn.Close()
	})
	t.Cleanup(stop)
	return l, stop
}

func inEachStore(t *testing.T, test func(*testing.T, natsstore.Options)) {
	t.Run("embedded", func(t *testing.T) { test(t, natsstore.Options{Dir: t.TempDir()}) })
	t.Run("external", func(t *testing.T) { test(t, natsstore.Options{URLs: testserver.StartNATS(t, 1, "")[0].Addr()}) })
}

// Events are read from memory, by lane, through the index, or by a scan while that is being built. All must give what was written.
func TestAnyReadGivesWhatWasWritten(t *testing.T) {
	inEachStore(t, func(t *testing.T, opts natsstore.Options) {
		var written []*event.Event
		write := func(l *Log) {
			for round := range 60 {
				var receipts []Receipt
				for i := range 1 + round%5*round { // Some entries have one event, and some many channels'.
					e := &event.Event{Origin: event.Local, Channel: fmt.Sprint("c", (round*i+i)%30), Data: []byte(strings.Repeat("x", round*20))}
					written, receipts = append(written, e), append(receipts, must(l.Submit(t.Context(), e, "")))
				}
				for _, r := range receipts {
					must(r.Wait(t.Context()))
				}
			}
		}
		l, stop := open(t, opts, roomy)
		write(l)
		stop()
		l, _ = open(t, opts, roomy)
		write(l)
		l.window.skipTo(l.Head()) // Only what follows is to come from memory.
		write(l)

		rapid.Check(t, func(t *rapid.T) {
			var channels []pubsub.Channel
			for _, text := range rapid.SliceOfN(rapid.StringMatching(`c[12]?[0-9]|c2\*`), 1, 12).Draw(t, "channels") {
				channels = append(channels, must(pubsub.ParseChannel(text)))
			}
			from := rapid.IntRange(0, len(written)-1).Draw(t, "from")
			to := rapid.IntRange(from, min(from+3000, len(written)-1)).Draw(t, "to")
			s := Select(channels...)
			var got, want []event.Position
			for _, e := range written[from+1 : to+1] {
				if s.channels.Matches(e) {
					want = append(want, e.Pos)
				}
			}
			expired := must(l.Scan(t.Context(), s, written[from].Pos, written[to].Pos, func(e *event.Event) bool {
				got = append(got, e.Pos)
				return true
			}))
			if expired || !slices.Equal(got, want) {
				t.Fatalf("got %d events (expired: %v), want %d", len(got), expired, len(want))
			}
		})
		testserver.Eventually(t, func() error {
			if l.index == nil {
				return nil
			}
			if _, _, known := l.index.find(nil, 1, 1); !known {
				return errors.New("the older entries are not indexed")
			}
			return nil
		})
	})
}

func change(data string) []*event.Event {
	return []*event.Event{{Channel: "cdc:public.t", Data: []byte(data)}}
}

func TestADeposedWriterStoresNothing(t *testing.T) {
	inEachStore(t, func(t *testing.T, opts natsstore.Options) {
		l, _ := open(t, opts, roomy)
		ctx, held := t.Context(), func() bool { return true } // It was paused, and believes that it still holds the lease.
		old := l.Writer("cdc.default", held)
		must(0, old.AppendAt(ctx, change("1"), []byte("one")))

		successor := l.Writer("cdc.default", held)
		if got := string(must(successor.Checkpoint(ctx, ""))); got != "one" {
			t.Fatalf("the successor starts from %q", got)
		}
		must(0, successor.AppendAt(ctx, change("2"), []byte("two")))
		must(0, successor.Save(ctx, "", []byte("idle")))
		for _, err := range []error{old.AppendAt(ctx, change("2"), []byte("two")), old.Save(ctx, "", []byte("stale"))} {
			if !errors.Is(err, natsstore.ErrConflict) {
				t.Fatalf("the deposed writer got %v", err)
			}
		}
		if got := string(must(l.Writer("cdc.default", held).Checkpoint(ctx, ""))); got != "idle" || must(l.End(ctx)).Entry() != 2 {
			t.Fatalf("the checkpoint is %q, at entry %d", got, must(l.End(ctx)).Entry())
		}
		if err := l.Writer("cdc.default", func() bool { return false }).AppendAt(ctx, change("3"), nil); !errors.Is(err, errDeposed) {
			t.Fatalf("a writer with no lease got %v", err)
		}
	})
}

func TestACheckpointOutlivesItsEntries(t *testing.T) {
	l, _ := open(t, natsstore.Options{Dir: t.TempDir()}, Retention{Age: 100 * time.Millisecond, Size: 1 << 20})
	ctx, held := t.Context(), func() bool { return true }
	w := l.Writer("cdc.default", held)
	must(0, w.AppendAt(ctx, change("1"), []byte("one")))
	must(0, w.Preserve(ctx))
	testserver.Eventually(t, func() error {
		if must(l.Bytes(ctx)) > 0 {
			return errors.New("the entry has not expired")
		}
		return nil
	})
	if got := string(must(l.Writer("cdc.default", held).Checkpoint(ctx, ""))); got != "one" {
		t.Fatalf("the checkpoint is %q", got)
	}
	must(0, w.AppendAt(ctx, change("2"), []byte("two"))) // Retention is no successor.
}

// Released gateways have stored entries under these subjects, and reads find them by the same hash.
func TestTheStoredLanes(t *testing.T) {
	for text, want := range map[string]lane{"news": "local.default.494", "cdc.two:a": "cdc.two.mixed", "icon:block": "icon.default.2wxeb06fqlalm"} {
		if got := laneFor(must(pubsub.ParseChannel(text))); got != want {
			t.Errorf("%s is on %s, want %s", text, got, want)
		}
	}
}
