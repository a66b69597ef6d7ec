package client

import (
	"net/url"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
)

func TestLaterKeepsTheFurtherCursorOfOneLog(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		draw := func(label string) event.Cursor {
			return event.Cursor{
				Log: rapid.SampledFrom([]event.LogID{"aaaaaaaa", "bbbbbbbb"}).Draw(t, label+" log"),
				Pos: event.Position(rapid.Uint64Max(1<<62).Draw(t, label+" position")),
			}
		}
		own, other := draw("own"), draw("other")
		want := own
		if other.Log == own.Log && other.Pos > own.Pos {
			want = other
		}
		if got := later(own.String(), other.String()); got != want.String() {
			t.Fatalf("got %s, want %s", got, want)
		}
	})
}

func FuzzBaseURL(f *testing.F) {
	for _, seed := range []string{"http://a", "wss://a:1/x/", "ws://a/v1/ws", "a:1", "http://u:secret@a", "http://a?token=secret", "http://a#"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		base, err := baseURL(text)
		if err != nil {
			if strings.Contains(err.Error(), "secret") {
				t.Fatalf("the error quotes the URL: %v", err)
			}
			return
		}
		u, err := url.Parse(base + "/v1/messages")
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.User != nil || !strings.HasSuffix(u.Path, "/v1/messages") {
			t.Fatalf("%q gives %q (%v)", text, base, err)
		}
	})
}
