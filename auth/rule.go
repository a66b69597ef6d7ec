package auth

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
)

// A Rule is a grant for every valid token. A placeholder such as {sub} or {org.id},
// in the channel or in the filter's values, stands for that claim of the token. A
// claim never acts as a wildcard or an operator. If a claim is missing, the rule grants nothing.
type Rule struct {
	Grant `yaml:",inline"`
	// Anonymous also gives the rule to clients with no token. Such a rule cannot have placeholders.
	Anonymous bool `yaml:"anonymous"`
}

// A template is a Rule that has been checked, and whose placeholders are still to be filled.
type template struct {
	Grant
	adapter string
}

var placeholder = regexp.MustCompile(`\{[^{}"]+\}`)

func (a *Authority) addRules(rules []Rule) error {
	for i, rule := range rules {
		g, err := checkRule(rule, a.adapters)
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
		hasAdapter := strings.HasPrefix(rule.Channel, "local:") || strings.HasPrefix(rule.Channel, event.Local+":")
		if g.origin == event.Local && !hasAdapter {
			// Otherwise a claim at the start of the channel could name another adapter.
			rule.Channel = "local:" + rule.Channel
		}
		adapter, _, _ := strings.Cut(g.origin, ".")
		a.rules = append(a.rules, template{rule.Grant, adapter})
	}
	return nil
}

// checkRule returns the grant that a rule gives when every claim is the string "x".
func checkRule(rule Rule, adapters []string) (grant, error) {
	usesClaims := false
	sampleClaim := func(string) (string, bool) {
		usesClaims = true
		return `"x"`, true
	}
	sample := rule.Grant
	sample.Channel, _ = expand(rule.Channel, sampleClaim)
	if jsonx.Given(rule.Filter) {
		text, _ := expandFilter(string(rule.Filter), "", sampleClaim)
		sample.Filter = []byte(text)
	}
	g, err := sample.parse(adapters)
	if err != nil {
		return grant{}, err
	}
	if rule.Anonymous && usesClaims {
		return grant{}, errors.New("it is anonymous, so it has no claims to put in")
	}
	head, _, _ := strings.Cut(rule.Channel, ":")
	if g.origin != event.Local && placeholder.MatchString(head) {
		return grant{}, errors.New("a claim cannot choose the namespace")
	}
	return g, nil
}

// apply fills the placeholders with a token's claims. It reports false if the rule grants that token nothing.
func (r template) apply(claims *filter.Doc, adapters []string) (grant, bool) {
	channel, ok := expand(r.Channel, func(name string) (string, bool) {
		value := claims.Text(name)
		text, _ := scalarText(value)
		return value, text != "" && !strings.ContainsAny(text, "*"+channelname.Of(r.adapter).Special)
	})
	if !ok {
		return grant{}, false
	}
	g := r.Grant
	g.Channel = channel
	if jsonx.Given(r.Filter) {
		text, ok := expandFilter(string(r.Filter), "", func(name string) (string, bool) { return claims.Text(name), true })
		if !ok {
			return grant{}, false
		}
		g.Filter = []byte(text)
	}
	parsed, err := g.parse(adapters)
	return parsed, err == nil
}

// A lookup returns a claim as JSON text, and reports whether the claim may be used.
type lookup func(name string) (string, bool)

// expand fills the placeholders in a pattern. It reports false unless every claim
// is usable, and is a string, a number or a boolean.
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

// expandFilter fills the placeholders in the strings of a JSON value. The parent is
// the name of the member that has this value, if there is one.
//
// A string that is a single placeholder takes the claim's type, and under $in the
// claim may be a list. An object is refused, because it could hold an operator.
func expandFilter(value, parent string, claim lookup) (string, bool) {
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
	if parent == "$in" {
		if elements, isList := jsonx.Elements(value); isList {
			values = elements
		}
		value = "[" + strings.Join(values, ",") + "]"
	}
	for _, v := range values {
		if _, scalar := scalarText(v); !scalar {
			return value, false
		}
	}
	return value, true
}
