package configfile

import (
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestSet(t *testing.T) {
	for _, row := range []struct {
		text string
		want any
	}{
		{" 1h 30M ", 90 * time.Minute},
		{"1.5d", 36 * time.Hour},
		{"ON", true},
		{"0", false},
		{" 10_000", 10_000},
		{"0", new(0)},
		{"a, b", []string{"a", "b"}},
		{" spaces stay ", " spaces stay "},
		{" warn ", slog.LevelWarn},
	} {
		into := reflect.New(reflect.TypeOf(row.want))
		if err := Set(into.Interface(), row.text); err != nil || !reflect.DeepEqual(into.Elem().Interface(), row.want) {
			t.Errorf("%q: got %v (%v), want %v", row.text, into.Elem(), err, row.want)
		}
	}
}

func TestSetRefuses(t *testing.T) {
	for _, row := range []struct {
		into       any
		text, want string
	}{
		{new(time.Duration), "30", "no duration"},
		{new(time.Duration), "0s", "no duration"},
		{new(time.Duration), "-1d", "no duration"},
		{new(time.Duration), "1h2d", "no duration"},
		{new(time.Duration), "200000d", "no duration"}, // It fits as hours, but not as days.
		{new(bool), "maybe", "neither true nor false"},
		{new(int), "1k", "no whole number"},
	} {
		if err := Set(row.into, row.text); err == nil || !strings.Contains(err.Error(), row.want) {
			t.Errorf("%q: got %v, want %s", row.text, err, row.want)
		}
	}
}

func TestSplitUndoesJoining(t *testing.T) {
	item := rapid.StringMatching(`[a-z.*]{1,4}|[a-z.]{0,2}"[a, ]{0,4}"`)
	rapid.Check(t, func(t *rapid.T) {
		items := rapid.SliceOf(item).Draw(t, "items")
		text := strings.Join(items, rapid.SampledFrom([]string{",", " , ", ",,"}).Draw(t, "separator"))
		if got := Split(text); !slices.Equal(got, items) {
			t.Fatalf("%q gives %q", text, got)
		}
	})
}

func FuzzSet(f *testing.F) {
	for _, seed := range []string{"7d", "1h 30m", "106752d", `a, "b,c",`, `"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var d time.Duration
		if err := Set(&d, text); err == nil && d <= 0 {
			t.Fatalf("%q gives the duration %v", text, d)
		}
		items := Split(text)
		if again := Split(strings.Join(items, ",")); !slices.Equal(again, items) {
			t.Fatalf("%q gives %q, which gives %q", text, items, again)
		}
	})
}
