package event

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func parse(text string) pubsub.Channel { return want.Must(pubsub.ParseChannel(text)) }

// routerOf returns a router whose values are its channels.
func routerOf(channels ...string) *Router[string] {
	r := new(Router[string])
	for _, text := range channels {
		r.Set(parse(text), text)
	}
	return r
}

func TestAnEventMatchesItsChannelAndThenItsPrefixesFromTheLongest(t *testing.T) {
	r := routerOf("r*", "room:1", "room:*", "room:12*", "cdc:public.*")
	want.Equal(t, "the matches", slices.Collect(r.Match(&Event{Origin: Local, Channel: "room:1"})), []string{"room:1", "room:*", "r*"})
	for on, expected := range map[string]bool{"room:1": true, "rug": true, "hall": false} {
		want.Equal(t, "whether "+on+" matches", r.Matches(&Event{Origin: Local, Channel: on}), expected)
	}
}

func TestAMarkerWithNoChannelMatchesItsWholeOrigin(t *testing.T) {
	r := routerOf("cdc:public.a", "cdc:sales.*", "cdc.two:public.*", "news")
	want.Equal(t, "the matches", slices.Sorted(r.Match(&Event{Origin: "cdc.default"})), []string{"cdc:public.a", "cdc:sales.*"})
	for origin, expected := range map[string]bool{Local: true, "cdc.two": true, "redis.default": false} {
		want.Equal(t, "whether "+origin+" matches", r.Matches(&Event{Origin: origin}), expected)
	}
}

func TestABrokersPatternIsMatchedAsOneChannel(t *testing.T) {
	r := routerOf("redis:user.*")
	for on, expected := range map[string]bool{"redis:user.*": true, "redis:user.1": false} {
		want.Equal(t, "whether "+on+" matches", r.Matches(&Event{Origin: "redis.default", Channel: on}), expected)
	}
}

func TestGetFindsOnlyTheVeryChannelOrPattern(t *testing.T) {
	r := routerOf("room:*", "hall")
	for text, expected := range map[string]string{"room:*": "room:*", "hall": "hall", "room:1": "", "room:": "", "hall*": ""} {
		value, found := r.Get(parse(text))
		want.Equal(t, "the value of "+text, value, expected)
		want.Equal(t, "whether it was found", found, expected != "")
	}
}

func TestARouterFindsWhatASearchWould(t *testing.T) {
	channel := func(t *rapid.T, end string) pubsub.Channel {
		c, err := pubsub.ParseChannel(rapid.StringMatching(`(local:|local:redis:|redis:|cdc:)[ab]{1,3}`+end).Draw(t, "channel"))
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	rapid.Check(t, func(t *rapid.T) {
		var router Router[string]
		model := map[pubsub.Channel]bool{}
		for range 30 {
			c := channel(t, `\*?`)
			if model[c] = rapid.Bool().Draw(t, "add"); model[c] {
				router.Set(c, c.String())
			} else {
				router.Delete(c)
			}
		}
		target := channel(t, "")
		var want []string
		for c, present := range model {
			prefix, wide := Prefix(c)
			if present && (c == target || wide && OriginOf(c) == OriginOf(target) && strings.HasPrefix(target.Name(), prefix)) {
				want = append(want, c.String())
			}
		}
		slices.Sort(want)
		if got := slices.Sorted(router.Match(&Event{Origin: OriginOf(target), Channel: target.String()})); !slices.Equal(got, want) {
			t.Fatalf("%s: got %v, want %v", target, got, want)
		}
	})
}
