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
	shortestSecret = 32 // RFC 7518 requires a key that is as long as the hash.
)

// Config is the auth section of a gateway's configuration. With no key of any kind the gateway is open.
type Config struct {
	// APIKeys may do everything.
	APIKeys []string `yaml:"api_keys"`
	// JWTSecret verifies HS256 tokens.
	JWTSecret string `yaml:"jwt_secret"`
	// PublicKey is PEM text, or the path of a PEM file. It verifies RS256, ES256 or EdDSA tokens.
	PublicKey string `yaml:"public_key"`
	// JWKSURL is where an identity provider publishes its public keys.
	JWKSURL string `yaml:"jwks_url"`
	// If Issuer is set, a token's iss must equal it. If Audience is set, a token's aud must include it.
	Issuer   string `yaml:"issuer"`
	Audience string `yaml:"audience"`
	// Origins are the web origins, besides the gateway's own, whose pages may call the gateway.
	Origins []string `yaml:"origins"`
	// Rules give grants to every valid token, in addition to the grants that the token
	// carries. Anonymous rules also give grants to clients with no token.
	Rules []Rule `yaml:"rules"`
}

// Open reports whether no key is set, so that anyone may do anything.
func (c Config) Open() bool { return len(c.APIKeys) == 0 && !c.takesTokens() }

func (c Config) takesTokens() bool { return c.JWTSecret != "" || c.PublicKey != "" || c.JWKSURL != "" }

// An Authority turns credentials into callers. It is safe for concurrent use.
type Authority struct {
	open      bool
	apiKeys   [][sha256.Size]byte
	tokens    *verifier // nil if the gateway accepts no tokens
	rules     []template
	anonymous *Caller // nil if there are no anonymous rules
	adapters  []string
}

// New checks a configuration and returns its Authority. The adapters are the names
// of the gateway's custom adapters. The keys of a JWKS URL are refreshed in the
// background until ctx ends.
func New(ctx context.Context, cfg Config, adapters []string, logger *slog.Logger) (*Authority, error) {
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
		tokens, err := newVerifier(ctx, cfg, logger)
		if err != nil {
			return nil, err
		}
		a.tokens = tokens
	}
	return a, nil
}

func shortError(what string, length, shortest int) error {
	return fmt.Errorf("auth: %s of %d bytes is too short, and could be guessed; it needs %d or more, such as `openssl rand -hex 32` prints", what, length, shortest)
}

var admin = &Caller{Admin: true}

// Identify returns the caller that a credential stands for. An API key is refused
// if inURL is set, because URLs end up in access logs. An empty credential stands
// for the anonymous caller, if there are anonymous rules.
//
// Every error has the code Unauthorized. Identify may block for a few seconds
// while it fetches the JWKS for a token with an unknown key.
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

// isAPIKey compares with every key in constant time, so that timing reveals nothing about the keys.
func (a *Authority) isAPIKey(credential string) bool {
	sum := sha256.Sum256([]byte(credential))
	found := 0
	for _, key := range a.apiKeys {
		found |= subtle.ConstantTimeCompare(sum[:], key[:])
	}
	return found == 1
}

func unauthorized(format string, args ...any) error {
	return pubsub.Errorf(pubsub.Unauthorized, format, args...)
}
