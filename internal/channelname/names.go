package channelname

import (
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

func starPrefix(name string) (prefix string, pattern bool) { return strings.CutSuffix(name, "*") }

var systemNames = []string{"connections", "deadletter", "invalid"}

func systemName(name string) (string, error) {
	prefix, pattern := starPrefix(name)
	matches := func(known string) bool { return known == name || (pattern && strings.HasPrefix(known, prefix)) }
	if !slices.ContainsFunc(systemNames, matches) {
		return "", fmt.Errorf("there is no system channel %.80q; there are %s", name, strings.Join(systemNames, ", "))
	}
	return name, nil
}

func notifyName(name string) (string, error) {
	const longest = 63 // Postgres would cut a longer identifier short.
	if len(name) > longest {
		return "", fmt.Errorf("a NOTIFY channel's name may have %d bytes, and this one has %d", longest, len(name))
	}
	return name, nil
}

func globPrefix(name string) (prefix string, pattern bool) {
	if !strings.ContainsAny(name, "*?[") {
		return name, false
	}
	return name[:strings.IndexAny(name, `*?[\`)], true
}

func globMayMatch(pattern, name string) bool {
	hideSlashes := strings.NewReplacer("/", "\x00") // To Redis, unlike to path.Match, a slash is like any other byte.
	matched, err := path.Match(hideSlashes.Replace(pattern), hideSlashes.Replace(name))
	return matched || err != nil
}

func routingName(name string) (string, error) {
	if !strings.Contains(name, "/") {
		return "", fmt.Errorf("a RabbitMQ channel is exchange/routing key, such as rabbitmq:amq.topic/*.error; %.80q has no /", name)
	}
	return name, nil
}

func routingNameFromJSON(raw json.RawMessage) (string, error) {
	var pair []string
	if json.Unmarshal(raw, &pair) != nil || len(pair) != 2 || strings.Contains(pair[0], "/") {
		return "", errors.New(`a RabbitMQ channel's "name" is a string, or ["exchange","routing key"]`)
	}
	return pair[0] + "/" + pair[1], nil
}

func routingPrefix(name string) (prefix string, pattern bool) {
	exchange, key, _ := strings.Cut(name, "/")
	keyStart := len(exchange) + 1
	wordStart := keyStart
	for word := range strings.SplitSeq(key, ".") {
		switch word {
		case "*":
			return name[:wordStart], true
		case "#": // It also matches no word at all, and the dot before it is then absent.
			return name[:max(wordStart-1, keyStart)], true
		}
		wordStart += len(word) + 1
	}
	return name, false
}

// routingMayMatch matches a routing key as a topic exchange does. After a # it
// compares only the last word, so it may say yes where the exchange would not.
func routingMayMatch(pattern, name string) bool {
	binding := routingWords(pattern)
	key := routingWords(name)
	for i, word := range binding {
		if word == "#" {
			last := binding[len(binding)-1]
			return last == "#" || last == "*" || last == key[len(key)-1]
		}
		if i == len(key) || (word != "*" && word != key[i]) {
			return false
		}
	}
	return len(binding) == len(key)
}

func routingWords(name string) []string {
	_, key, _ := strings.Cut(name, "/")
	return strings.Split(key, ".")
}
