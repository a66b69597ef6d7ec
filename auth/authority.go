// Package auth says who a caller is and what it may do: API keys, JSON Web
// Tokens, their grants, and rules that make grants from claims.
package auth

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	shortestAPIKey = 16
	shortestSecret = 32 // RFC 7518 demands the size of the hash
)

// Config is the auth section of a gateway's configuration. With no key of any kind the gateway is open.
type Config struct {
	// APIKeys may do everything.
	APIKeys []string `yaml:"api_keys"`
	// JWTSecret verifies HS256 tokens.
	JWTSecret string `yaml:"jwt_secret"`
	// PublicKey is PEM text, or a file of it. It verifies RS256, ES256 or EdDSA tokens.
	PublicKey string `yaml:"public_key"`
	// JWKSURL is where an identity provider publishes such keys.
	JWKSURL string `yaml:"jwks_url"`
	// Issuer and Audience, if set, must be a token's iss and among its aud.
	Issuer   string `yaml:"issuer"`
	Audience string `yaml:"audience"`
	// Origins are the web pages, besides the gateway's own, that may call it.
	Origins []string `yaml:"origins"`
	// Rules give grants to tokens that carry none, and to clients with no token.
	Rules []Rule `yaml:"rules"`
}

// Open reports whether no key is set, so that anyone may do anything.
func (c Config) Open() bool { return len(c.APIKeys) == 0 && !c.takesTokens() }

func (c Config) takesTokens() bool { return c.JWTSecret != "" || c.PublicKey != "" || c.JWKSURL != "" }

// An Authority turns credentials into callers. It is safe for concurrent use.
type Authority struct {
	open      bool
	apiKeys   [][sha256.Size]byte
	tokens    *verifier // nil if none are taken
	rules     []template
	anonymous *Caller // nil if there are no anonymous rules
	adapters  []string
}

// New checks a configuration. Adapters are the gateway's custom ones. The keys of
// a JWKS URL are kept fresh in the background until ctx ends.
func New(ctx context.Context, cfg Config, adapters []string, log *slog.Logger) (*Authority, error) {
	a := &Authority{open: cfg.Open(), adapters: adapters}
	for _, key := range cfg.APIKeys {
		if len(key) < shortestAPIKey {
			return nil, shortError("an API key", len(key), shortestAPIKey)
		}
		a.apiKeys = append(a.apiKeys, sha256.Sum256([]byte(key)))
	}
	if a.open && (len(cfg.Rules) > 0 || cfg.Issuer != "" || cfg.Audience != "") {
		return nil, errors.New("auth: rules, issuer and audience bind nobody while the gateway is open; set api_keys, jwt_secret, public_key or jwks_url")
	}
	if err := a.addRules(cfg.Rules); err != nil {
		return nil, err
	}
	if cfg.takesTokens() {
		var err error
		if a.tokens, err = newVerifier(ctx, cfg, log); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func shortError(what string, length, shortest int) error {
	return fmt.Errorf("auth: %s of %d bytes is too short, and could be guessed; it needs %d or more, such as `openssl rand -hex 32` prints", what, length, shortest)
}

var admin = &Caller{Admin: true}

// Identify returns the caller that a credential stands for. An API key is refused
// if inURL is set, since URLs end up in logs. With no credential, and no anonymous
// rules, the error is Unauthorized like any other.
func (a *Authority) Identify(ctx context.Context, credential string, inURL bool) (*Caller, error) {
	switch {
	case a.open:
		return admin, nil
	case credential == "" && a.anonymous != nil:
		return a.anonymous, nil
	case credential == "":
		return nil, unauthorized("a credential is needed: send Authorization: Bearer with an API key or a token, or a token in an auth frame or as ?token=")
	case !inURL && a.isAPIKey(credential):
		return admin, nil
	case inURL && strings.Count(credential, ".") != 2:
		return nil, unauthorized("?token= takes a JWT; an API key is never taken from a URL, so send it as Authorization: Bearer")
	case a.tokens == nil:
		return nil, unauthorized("that is no API key of this gateway, and it takes no tokens: it has no jwt_secret, public_key or jwks_url")
	}
	return a.identifyToken(ctx, credential)
}

func (a *Authority) isAPIKey(credential string) bool {
	sum, found := sha256.Sum256([]byte(credential)), 0
	for _, key := range a.apiKeys {
		found |= subtle.ConstantTimeCompare(sum[:], key[:])
	}
	return found == 1
}

func unauthorized(format string, args ...any) error {
	return pubsub.Errorf(pubsub.Unauthorized, format, args...)
}
