package pubsub_test

import (
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// spellings maps what a user may write to its canonical spelling, or to the code that refuses it.
var spellings = map[string]string{
	"news":                         "news",
	"local.default:news":           "news",
	"room:42":                      "room:42",
	"local:redis:x":                "local:redis:x",
	"local:kafka:x":                "local:kafka:x",
	"local:local:x":                "local:local:x",
	"redis":                        "redis",
	"redis.default:a":              "redis:a",
	"redis.cache:user.*":           "redis.cache:user.*",
	"postgres:fooBar":              "postgres:fooBar",
	"cdc:todos":                    "cdc:public.todos",
	"cdc:to*":                      "cdc:public.to*",
	"cdc:*":                        "cdc:*",
	`cdc:"sales"."Big Orders"`:     "cdc:sales.Big Orders",
	`cdc:"a.b"."c*"`:               `cdc:"a.b"."c*"`,
	"rabbitmq:amq.topic/*.error":   "rabbitmq:amq.topic/*.error",
	"system:dead*":                 "system:dead*",
	"":                             "invalid_channel",
	"redis:":                       "invalid_channel",
	"redis.:a":                     "invalid_channel",
	"a\x00":                        "invalid_channel",
	"\xff":                         "invalid_channel",
	"cdc:a.":                       "invalid_channel",
	"rabbitmq:queue":               "invalid_channel",
	"system:other":                 "invalid_channel",
	"icon:blocks":                  "invalid_channel",
	"local.two:a":                  "unknown_namespace",
	"pg:a":                         "unknown_adapter",
	"amqp.x:a/b":                   "unknown_adapter",
	"bridge:a":                     "unknown_adapter",
	"REDIS:a":                      "unknown_adapter",
	"Kafka:a":                      "unknown_adapter",
	"postgres:" + notifyName:       "postgres:" + notifyName,
	"postgres:" + notifyName + "x": "invalid_channel",
}

var notifyName = strings.Repeat("n", 63)

func TestSpellings(t *testing.T) {
	for text, want := range spellings {
		c, err := pubsub.ParseChannel(text)
		if got := c.String() + string(pubsub.CodeOf(err)); got != want {
			t.Errorf("%q: got %q (%v), want %q", text, got, err, want)
		}
	}
}

func TestPatterns(t *testing.T) {
	for text, want := range map[string]string{
		"room:*": "room:", "*": "", "a*b": "-", "postgres:a*": "-", "redis:a?b*": "a", `redis:a\b`: "-", `redis:a\*b`: "a",
		"rabbitmq:x/a.*.b": "x/a.", "rabbitmq:x/a.#": "x/a", "rabbitmq:x/#": "x/", "rabbitmq:x/a*": "-",
	} {
		c, err := pubsub.ParseChannel(text)
		got, pattern := c.Prefix()
		if !pattern {
			got = "-"
		}
		if err != nil || got != want {
			t.Errorf("%q: the prefix is %q (%v), want %q", text, got, err, want)
		}
	}
}

// Access is checked against the canonical spelling, so it must stand for the same channel and for no other.
func FuzzParseChannel(f *testing.F) {
	for text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := pubsub.ParseChannel(text, "custom")
		if err != nil {
			if pubsub.CodeOf(err) == pubsub.Unavailable {
				t.Fatalf("the error has no code: %v", err)
			}
			return
		}
		if again, err := pubsub.ParseChannel(c.String(), "custom"); err != nil || again != c {
			t.Fatalf("%q is spelt %q, which reads as %#v (%v)", text, c, again, err)
		}
	})
}
