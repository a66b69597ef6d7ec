package integration

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

// checkPromise checks one subscriber's frames. Each event's data is at the path,
// as {"writer":w,"n":n}, and each writer counted from 1 and had its first acked[w]
// confirmed. Every one must have come once and in order; if gaps is set, a Y_GAP
// between two of a writer's events excuses those that are missing there.
func checkPromise(frames []h.Frame, path string, acked []int64, gaps bool) error {
	last, excused := make([]int64, len(acked)), make([]bool, len(acked))
	for _, f := range frames {
		switch f.Type {
		case "Y_ERROR":
			if f.Code != "unavailable" {
				return fmt.Errorf("an error came: %s", f.Text)
			}
		case "Y_GAP":
			if !gaps {
				return fmt.Errorf("a gap came: %s", f.Text)
			}
			for w := range excused {
				excused[w] = true
			}
		case "Y_EVENT":
			var w, n int64
			if _, err := fmt.Sscan(f.Get(path+".writer")+" "+f.Get(path+".n"), &w, &n); err != nil {
				return fmt.Errorf("%w: %s", err, f.Text)
			}
			switch {
			case w < 0: // It marks the end.
				continue
			case n <= last[w]:
				return fmt.Errorf("writer %d's message %d came again or late, after %d: %s", w, n, last[w], f.Text)
			case n > last[w]+1 && !excused[w]:
				return fmt.Errorf("writer %d's messages %d to %d are missing, with no gap: %s", w, last[w]+1, n-1, f.Text)
			}
			last[w], excused[w] = n, false
		}
	}
	for w, n := range acked {
		if last[w] < n && !excused[w] {
			return fmt.Errorf("writer %d's messages after %d are missing, and %d were acknowledged", w, last[w], n)
		}
	}
	return nil
}

func TestTheCheckerCanFail(t *testing.T) {
	t.Parallel()
	frames := func(numbers ...int) (all []h.Frame) { // 0 is a gap.
		for _, n := range numbers {
			if n == 0 {
				all = append(all, h.Frame{Type: "Y_GAP"})
			} else {
				all = append(all, h.Frame{Type: "Y_EVENT", Text: fmt.Sprintf(`{"data":{"writer":0,"n":%d}}`, n)})
			}
		}
		return all
	}
	for name, c := range map[string]struct {
		frames      []h.Frame
		gaps, sound bool
	}{
		"whole":                     {frames(1, 2, 3), false, true},
		"one more than was acked":   {frames(1, 2, 3, 4), false, true},
		"lost":                      {frames(1, 3), false, false},
		"lost at the end":           {frames(1, 2), false, false},
		"repeated":                  {frames(1, 2, 2, 3), false, false},
		"out of order":              {frames(2, 1, 3), false, false},
		"a gap where none may be":   {frames(1, 0, 2, 3), false, false},
		"lost in a gap":             {frames(1, 0, 3), true, true},
		"lost with a gap elsewhere": {frames(0, 1, 3), true, false},
		"repeated after a gap":      {frames(1, 2, 0, 2, 3), true, false},
	} {
		if err := checkPromise(c.frames, "data", []int64{3}, c.gaps); (err == nil) != c.sound {
			t.Errorf("%s: the checker says %v", name, err)
		}
	}
}

// writers count upwards, each sending its next number only once the last was confirmed.
type writers struct {
	*crowd
	acked []atomic.Int64
}

// startWriters calls send again for a number until it returns nil.
func startWriters(t testing.TB, count int, send func(ctx context.Context, writer int, n int64) error) *writers {
	w := &writers{crowd: newCrowd(t), acked: make([]atomic.Int64, count)}
	for i := range count {
		w.run(func(ctx context.Context) {
			for ctx.Err() == nil {
				if send(ctx, i, w.acked[i].Load()+1) == nil {
					w.acked[i].Add(1)
				} else {
					retryPause(ctx)
				}
			}
		})
	}
	return w
}

func (w *writers) counts() []int64 {
	counts := make([]int64, len(w.acked))
	for i := range counts {
		counts[i] = w.acked[i].Load()
	}
	return counts
}

// awaitMore waits until every writer has had n more confirmed.
func (w *writers) awaitMore(t testing.TB, n int64) {
	t.Helper()
	for i, before := range w.counts() {
		until(t, "the writers get on", func() bool { return w.acked[i].Load() >= before+n })
	}
}

// publishCounted publishes with an idempotency key, so that a retry stores nothing twice.
func publishCounted(g *h.Gateway, channel string, writer int, n int64) error {
	r, err := g.Try(req{
		Method: "POST", Path: h.Path(channel, "messages"), Body: obj{"writer": writer, "n": n},
		Header: map[string]string{"Idempotency-Key": fmt.Sprint(writer, "-", n)},
	})
	if err == nil && r.Status != http.StatusOK {
		err = fmt.Errorf("%d %s", r.Status, r.Body)
	}
	return err
}
