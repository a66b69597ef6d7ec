package queue

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func TestItemsComeOutInOrderAndWithinTheirBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const limit = 20
		q := New[int](limit)
		var model []int // Each item is its own cost.
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) {
				item := rapid.IntRange(1, 30).Draw(t, "item")
				added := q.TryPut(item, item)
				if added != (sum(model) < limit) {
					t.Fatalf("with %v queued, TryPut reported %v", model, added)
				}
				if added {
					model = append(model, item)
				}
			},
			"force": func(*rapid.T) {
				q.ForcePut(7, 7)
				model = append(model, 7)
			},
			"take": func(t *rapid.T) {
				if len(model) > 0 {
					select {
					case <-q.Ready():
					default:
						t.Fatalf("%v is queued, and the reader is not woken", model)
					}
				}
				most := rapid.IntRange(1, 40).Draw(t, "most")
				n := min(1, len(model))
				for n < len(model) && sum(model[:n+1]) <= most {
					n++
				}
				if got := q.Take(most); !slices.Equal(got, model[:n]) {
					t.Fatalf("took %v of %v", got, model)
				}
				model = model[n:]
			},
		})
		if got := q.TakeAll(); !slices.Equal(got, model) {
			t.Fatalf("%v was left, want %v", got, model)
		}
	})
}

func sum(numbers []int) (total int) {
	for _, n := range numbers {
		total += n
	}
	return total
}

func TestAWriterWaitsForRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := New[string](1)
		q.ForcePut("first", 1)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := q.Put(ctx, "given up", 1); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("Put on a full queue returned %v", err)
		}
		results := make(chan error)
		go func() {
			results <- q.Put(t.Context(), "second", 1)
			results <- q.Put(t.Context(), "too late", 1)
		}()
		synctest.Wait()
		taken := q.TakeAll()
		added := <-results
		synctest.Wait()
		q.Close()
		if refused := <-results; added != nil || !errors.Is(refused, ErrClosed) {
			t.Fatalf("the writer got %v and %v", added, refused)
		}
		if got := slices.Concat(taken, q.TakeAll()); !slices.Equal(got, []string{"first", "second"}) {
			t.Fatalf("the reader got %q", got)
		}
	})
}

func TestTheReaderCanLetABatchForm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := New[int](100)
		go func() {
			for i := range 5 {
				time.Sleep(time.Second)
				q.ForcePut(i, 1)
			}
		}()
		began := time.Now()
		q.AwaitLen(t.Context(), 3)
		if waited := time.Since(began); waited != 3*time.Second {
			t.Fatalf("it waited %v for three items", waited)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		q.AwaitLen(ctx, 10)
		<-q.Ready()
		if q.Len() != 5 {
			t.Fatalf("there are %d items", q.Len())
		}
	})
}
