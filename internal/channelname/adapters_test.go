package channelname

import "testing"

// Released gateways have stored events by these choices.
func TestEachAdapterKeepsItsLanes(t *testing.T) {
	for adapter, want := range map[string]Lanes{
		"local": HashedLanes, "system": HashedLanes, "postgres": HashedLanes, "redis": HashedLanes, "rabbitmq": HashedLanes,
		"cdc": OneLane, "icon": LaneEach, "custom": LaneEach,
	} {
		if got := OfOrigin(adapter + ".default").Lanes; got != want {
			t.Errorf("%s has lanes %d, want %d", adapter, got, want)
		}
	}
}

func TestPatterns(t *testing.T) {
	for _, c := range []struct {
		adapter, pattern, prefix, name string
		matches                        bool
	}{
		{"redis", "user.*.x", "user.", "user.a/b.x", true},
		{"redis", "user.?", "user.", "user.ab", false},
		{"redis", `a\*[`, "a", "ab", true}, // A pattern that cannot be read may match anything.
		{"rabbitmq", "e/a.*", "e/a.", "e/a.b", true},
		{"rabbitmq", "e/a.*", "e/a.", "e/a.b.c", false},
		{"rabbitmq", "e/a.*.c", "e/a.", "e/a.b", false},
		{"rabbitmq", "e/a.#", "e/a", "e/a", true},
		{"rabbitmq", "e/#.error", "e/", "e/a.b.error", true},
		{"rabbitmq", "e/#.error", "e/", "e/a.b.info", false},
	} {
		traits := Of(c.adapter)
		if prefix, pattern := traits.Prefix(c.pattern); !pattern || prefix != c.prefix {
			t.Errorf("%s has the prefix %q (a pattern: %v), want %q", c.pattern, prefix, pattern, c.prefix)
		}
		if got := traits.MayMatch(c.pattern, c.name); got != c.matches {
			t.Errorf("%s may match %s: %v, want %v", c.pattern, c.name, got, c.matches)
		}
	}
}

func TestSlipsNameTheirAdapter(t *testing.T) {
	for word, want := range map[string]string{"pg": "postgres", "amqp": "rabbitmq", "kafka": ""} {
		if meant, reserved := Reserved(word); !reserved || meant != want || IsBuiltIn(word) {
			t.Errorf("%s means %q (reserved: %v), want %q", word, meant, reserved, want)
		}
	}
	if _, reserved := Reserved("room"); reserved {
		t.Error("room is reserved")
	}
}
