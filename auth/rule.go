package auth

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
)

// A Rule is a grant for every valid token. {sub} or {org.id} in its channel and
// in its filter's values stands for that claim of the token. A claim is only ever
// a value, and a rule whose claim is missing grants nothing.
type Rule struct {
	Grant `yaml:",inline"`
	// Anonymous gives the rule to clients with no token too. It can then use no claims.
	Anonymous bool `yaml:"anonymous"`
}

// A template is a Rule that is ready to have claims put in.
type template struct {
	Grant
	adapter string
}

var placeholder = regexp.MustCompile(`\{[^{}"]+\}`)

func (a *Authority) addRules(rules []Rule) error {
	for i, rule := range rules {
		sample, claimed := rule.Grant, false
		fill := func(string) (string, bool) { claimed = true; return `"x"`, true }
		sample.Channel, _ = expand(rule.Channel, fill)
		if jsonx.Given(rule.Filter) {
			text, _ := expandFilter(string(rule.Filter), "", fill)
			sample.Filter = []byte(text)
		}
		g, err := sample.parse(a.adapters)
		if err == nil && rule.Anonymous && claimed {
			err = errors.New("it is anonymous, so it has no claims to put in")
		}
		if head, _, _ := strings.Cut(rule.Channel, ":"); err == nil && g.origin != event.Local && placeholder.MatchString(head) {
			err = errors.New("a claim cannot choose the namespace")
		}
		if err != nil {
			return fmt.Errorf("auth.rules, rule %d: %w", i+1, err)
		}
		if rule.Anonymous {
			if a.anonymous == nil {
				a.anonymous = &Caller{}
			}
			a.anonymous.grants = append(a.anonymous.grants, g)
			continue
		}
		if g.origin == event.Local && !strings.HasPrefix(rule.Channel, "local:") && !strings.HasPrefix(rule.Channel, event.Local+":") {
			rule.Channel = "local:" + rule.Channel // So that a claim at its start cannot name an adapter.
		}
		adapter, _, _ := strings.Cut(g.origin, ".")
		a.rules = append(a.rules, template{rule.Grant, adapter})
	}
	return nil
}

// apply puts a token's claims in, and reports false if the rule grants it nothing.
func (r template) apply(claims *filter.Doc, adapters []string) (grant, bool) {
	g := r.Grant
	var ok bool
	g.Channel, ok = expand(r.Channel, func(name string) (string, bool) {
		value := claims.Text(name)
		text, _ := scalarText(value)
		return value, text != "" && !strings.ContainsAny(text, "*"+channelname.Of(r.adapter).Special)
	})
	if ok && jsonx.Given(r.Filter) {
		var text string
		text, ok = expandFilter(string(r.Filter), "", func(name string) (string, bool) { return claims.Text(name), true })
		g.Filter = []byte(text)
	}
	if !ok {
		return grant{}, false
	}
	parsed, err := g.parse(adapters)
	return parsed, err == nil
}

// A lookup returns a claim as JSON text, and whether it may be used.
type lookup func(name string) (string, bool)

// expand puts claims into text. Each must be a string, a number or a boolean.
func expand(pattern string, claim lookup) (string, bool) {
	ok := true
	filled := placeholder.ReplaceAllStringFunc(pattern, func(match string) string {
		value, usable := claim(match[1 : len(match)-1])
		text, scalar := scalarText(value)
		ok = ok && usable && scalar
		return text
	})
	return filled, ok
}

// expandFilter puts claims into the strings of a JSON value that stands under a
// member's name. A string that is just one placeholder takes the claim's type,
// and under $in the claim may be a list. Never is it an object, so never an operator.
func expandFilter(value, under string, claim lookup) (string, bool) {
	ok := true
	if members := jsonx.Members(value); members != nil {
		for i, m := range members {
			var filled bool
			members[i].Value, filled = expandFilter(m.Value, m.Name, claim)
			ok = ok && filled
		}
		return string(members.Append(nil)), ok
	}
	if elements, isList := jsonx.Elements(value); isList {
		for i, e := range elements {
			var filled bool
			elements[i], filled = expandFilter(e, "", claim)
			ok = ok && filled
		}
		return "[" + strings.Join(elements, ",") + "]", ok
	}
	pattern, isString := jsonx.String(value)
	if !isString {
		return value, true
	}
	if pattern == "" || placeholder.FindString(pattern) != pattern {
		text, ok := expand(pattern, claim)
		return string(jsonx.AppendString(nil, text)), ok
	}
	value, _ = claim(pattern[1 : len(pattern)-1])
	values := []string{value}
	if under == "$in" {
		if elements, isList := jsonx.Elements(value); isList {
			values = elements
		}
		value = "[" + strings.Join(values, ",") + "]"
	}
	return value, !slices.ContainsFunc(values, func(v string) bool { _, scalar := scalarText(v); return !scalar })
}
