package pubsub

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
)

// A Channel is a parsed channel or pattern. Two spellings of one channel are equal.
type Channel struct {
	adapter, namespace, name string
	canonical                string
}

// ParseChannel reads `[adapter[.namespace]:]name`. The custom arguments name the
// adapters that a gateway has besides the built-in ones. A prefix that is neither an
// adapter nor reserved is part of a local name. Every error is an [*Error].
func ParseChannel(s string, custom ...string) (Channel, error) {
	if !utf8.ValidString(s) || strings.ContainsRune(s, 0) {
		return Channel{}, Errorf(InvalidChannel, "channel %.80q must be UTF-8 text with no NUL byte", s)
	}
	c, err := splitChannel(s, custom)
	if err != nil {
		return Channel{}, err
	}
	if c.name == "" {
		return Channel{}, Errorf(InvalidChannel, "channel %.80q has no name; write [adapter[.namespace]:]name, such as news or redis:orders", s)
	}
	if canonical := channelname.Of(c.adapter).Canonical; canonical != nil {
		c.name, err = canonical(c.name)
		if err != nil {
			return Channel{}, Errorf(InvalidChannel, "%v", err)
		}
	}
	switch {
	case c.namespace != channelname.DefaultNamespace:
		c.canonical = c.adapter + "." + c.namespace + ":" + c.name
	case c.adapter == channelname.Local && !hasAdapterPrefix(c.name, custom):
		c.canonical = c.name
	default:
		c.canonical = c.adapter + ":" + c.name
	}
	return c, nil
}

func splitChannel(s string, custom []string) (Channel, error) {
	if !hasAdapterPrefix(s, custom) {
		return Channel{adapter: channelname.Local, namespace: channelname.DefaultNamespace, name: s}, nil
	}
	prefix, name, _ := strings.Cut(s, ":")
	adapter, namespace, dotted := strings.Cut(prefix, ".")
	if !isAdapter(adapter, custom) {
		return Channel{}, unknownAdapter(adapter, s)
	}
	if !dotted {
		namespace = channelname.DefaultNamespace
	}
	if namespace == "" || strings.ContainsFunc(namespace, notInNamespace) {
		return Channel{}, Errorf(InvalidChannel, "namespace %.80q must be ASCII letters, digits, _ or -", namespace)
	}
	if namespace != channelname.DefaultNamespace && !channelname.Of(adapter).HasSource() {
		return Channel{}, Errorf(UnknownNamespace, "%s channels have no namespaces; write %s:%.80s", adapter, adapter, name)
	}
	return Channel{adapter: adapter, namespace: namespace, name: name}, nil
}

func notInNamespace(r rune) bool {
	allowed := unicode.IsLetter(r) || unicode.IsDigit(r) || r == '_' || r == '-'
	return r > unicode.MaxASCII || !allowed
}

func isAdapter(word string, custom []string) bool {
	return channelname.IsBuiltIn(word) || slices.Contains(custom, word)
}

// hasAdapterPrefix reports whether s starts with an adapter, or with a word that could be taken for one.
func hasAdapterPrefix(s string, custom []string) bool {
	prefix, _, ok := strings.Cut(s, ":")
	if !ok {
		return false
	}
	word, _, _ := strings.Cut(prefix, ".")
	word = strings.ToLower(word)
	_, reserved := channelname.Reserved(word)
	return reserved || isAdapter(word, custom)
}

func unknownAdapter(word, s string) error {
	meant, reserved := channelname.Reserved(strings.ToLower(word))
	if !reserved {
		meant = strings.ToLower(word)
	}
	if meant == "" {
		return Errorf(UnknownAdapter, "there is no %q adapter, and the prefix is reserved; for a local channel write %.100q", word, "local:"+s)
	}
	return Errorf(UnknownAdapter, "there is no %q adapter; did you mean %.100q?", word, meant+s[len(word):])
}

// Adapter returns "local", "cdc", "redis" and so on.
func (c Channel) Adapter() string { return c.adapter }

// Namespace returns the name of the configured server, or "default" if the channel names none.
func (c Channel) Namespace() string { return c.namespace }

// Name returns the canonical name without adapter or namespace.
func (c Channel) Name() string { return c.name }

// String returns the canonical spelling, which frames carry and access is checked against.
func (c Channel) String() string { return c.canonical }

// IsPattern reports whether the channel stands for many: a prefix that ends in *,
// a Redis glob, or a routing key with * or #. Nobody publishes to a pattern.
func (c Channel) IsPattern() bool {
	_, pattern := c.Prefix()
	return pattern
}

// Prefix returns the text that begins the name of every channel that c matches, and
// reports whether c is a pattern. If c is not a pattern, the prefix is its whole name.
func (c Channel) Prefix() (prefix string, pattern bool) {
	if prefixOf := channelname.Of(c.adapter).Prefix; prefixOf != nil {
		return prefixOf(c.name)
	}
	return c.name, false
}
