package auth

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/filter"
)

const maxToken = 64 << 10

// claims keeps a token's payload as text, so that a number in it keeps its digits.
type claims struct {
	jwt.RegisteredClaims
	all jsonx.Object
}

func (c *claims) UnmarshalJSON(data []byte) error {
	clean, err := jsonx.Clean(data, 64)
	if err != nil {
		return err
	}
	c.all = jsonx.Members(string(clean))
	// Some providers write sub or jti as a number, which RegisteredClaims would refuse.
	// The two raw fields take those members in its place.
	registered := struct {
		*jwt.RegisteredClaims
		Subject json.RawMessage `json:"sub"`
		ID      json.RawMessage `json:"jti"`
	}{RegisteredClaims: &c.RegisteredClaims}
	c.Subject, _ = scalarText(c.all.Get("sub"))
	c.ID, _ = scalarText(c.all.Get("jti"))
	return json.Unmarshal(clean, &registered)
}

// scalarText returns the text of a JSON string, number or boolean.
func scalarText(value string) (string, bool) {
	if text, ok := jsonx.String(value); ok {
		return text, true
	}
	if filter.IsNumber(value) || value == "true" || value == "false" {
		return value, true
	}
	return "", false
}

func (a *Authority) identifyToken(ctx context.Context, token string) (*Caller, error) {
	if len(token) > maxToken {
		return nil, unauthorized("a token may have %d bytes, and this one has %d", maxToken, len(token))
	}
	var c claims
	if _, err := a.tokens.parser.ParseWithClaims(token, &c, a.tokens.keyFor(ctx)); err != nil {
		if errors.Is(err, jwt.ErrTokenMalformed) && strings.Count(token, ".") != 2 {
			return nil, unauthorized("that is neither an API key of this gateway nor a JWT")
		}
		return nil, unauthorized("the token is refused: %.300v", err)
	}
	// The parser allows clockSkew for both nbf and exp, but exp must hold exactly.
	if !time.Now().Before(c.ExpiresAt.Time) {
		return nil, unauthorized("the token is refused: it is expired")
	}
	caller := &Caller{Subject: c.Subject, TokenID: c.ID, Expires: c.ExpiresAt.Time, public: a.anonymous}
	if c.IssuedAt != nil {
		caller.IssuedAt = c.IssuedAt.Time
	}
	if err := a.addGrants(caller, c.all.Get("grants")); err != nil {
		return nil, err
	}
	all := filter.NewDoc(c.all)
	for _, rule := range a.rules {
		if g, ok := rule.apply(all, a.adapters); ok {
			caller.grants = append(caller.grants, g)
		}
	}
	return caller, nil
}

// addGrants reads a token's "grants" claim. A gateway with rules ignores what does not
// look like a grant, because an identity provider may have a claim of its own by that name.
func (a *Authority) addGrants(caller *Caller, claim string) error {
	list, ok := jsonx.Elements(claim)
	if !ok && jsonx.Given([]byte(claim)) && len(a.rules) == 0 {
		return unauthorized(`the token's "grants" must be a list, such as [{"channel":"room:*","allow":["subscribe"]}]`)
	}
	for i, text := range list {
		if text[0] != '{' && len(a.rules) > 0 {
			continue
		}
		g, err := decodeGrant(text, a.adapters)
		if err != nil {
			return unauthorized("the token's grant %d: %v", i+1, err)
		}
		caller.grants = append(caller.grants, g)
	}
	return nil
}

func decodeGrant(text string, adapters []string) (grant, error) {
	var g Grant
	if err := jsonx.Decode([]byte(text), &g); err != nil {
		return grant{}, err
	}
	return g.parse(adapters)
}

// Sign returns an HS256 token that expires after ttl. The subject may be empty.
// The secret, the issuer and the audience come from cfg.
func Sign(cfg Config, subject string, ttl time.Duration, grants ...Grant) (string, error) {
	if len(cfg.JWTSecret) < shortestSecret {
		return "", shortError("a JWT secret", len(cfg.JWTSecret), shortestSecret)
	}
	for _, g := range grants {
		if _, err := g.parse(nil); err != nil {
			return "", err
		}
	}
	now := time.Now()
	c := jwt.MapClaims{"iat": now.Unix(), "exp": now.Add(ttl).Unix(), "jti": rand.Text()}
	for name, value := range map[string]string{"sub": subject, "iss": cfg.Issuer, "aud": cfg.Audience} {
		if value != "" {
			c[name] = value
		}
	}
	if len(grants) > 0 {
		c["grants"] = grants
	}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString([]byte(cfg.JWTSecret))
}
