package auth

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/charset"
)

const (
	clockSkew = 5 * time.Second

	jwksRefresh = 5 * time.Minute
	jwksTimeout = 5 * time.Second
	// A token with an unknown kid makes the gateway fetch the keys again, at most once in this time.
	jwksMinInterval = time.Second
)

// A verifier holds the keys that tokens are signed with.
type verifier struct {
	parser *jwt.Parser
	secret []byte
	public []jwt.VerificationKey
	jwks   keyfunc.Keyfunc
}

func newVerifier(ctx context.Context, cfg Config, logger *slog.Logger) (*verifier, error) {
	v := &verifier{secret: []byte(cfg.JWTSecret)}
	var (
		methods []string
		err     error
	)
	if cfg.JWTSecret != "" {
		if len(v.secret) < shortestSecret {
			return nil, shortError("a JWT secret", len(v.secret), shortestSecret)
		}
		methods = append(methods, "HS256")
	}
	if cfg.PublicKey != "" || cfg.JWKSURL != "" {
		methods = append(methods, "RS256", "ES256", "EdDSA")
	}
	if cfg.PublicKey != "" {
		v.public, err = readPublicKeys(cfg.PublicKey)
		if err != nil {
			return nil, fmt.Errorf("auth.public_key: %w", err)
		}
	}
	if cfg.JWKSURL != "" {
		v.jwks, err = followJWKS(ctx, cfg.JWKSURL, logger)
		if err != nil {
			return nil, fmt.Errorf("auth.jwks_url: %w", err)
		}
	}
	options := []jwt.ParserOption{jwt.WithValidMethods(methods), jwt.WithExpirationRequired(), jwt.WithLeeway(clockSkew), jwt.WithIssuer(cfg.Issuer)}
	if cfg.Audience != "" {
		options = append(options, jwt.WithAudience(cfg.Audience))
	}
	v.parser = jwt.NewParser(options...)
	return v, nil
}

// keyFor chooses the keys by the token's signing method. A public key is thus never
// used as an HS256 secret, which would let anyone sign tokens.
func (v *verifier) keyFor(ctx context.Context) jwt.Keyfunc {
	return func(t *jwt.Token) (any, error) {
		if t.Method == jwt.SigningMethodHS256 {
			return v.secret, nil
		}
		keys := slices.Clone(v.public)
		if v.jwks != nil {
			// The error is dropped, because it would tell the client about the key server.
			key, _ := v.jwks.KeyfuncCtx(ctx)(t)
			if set, ok := key.(jwt.VerificationKeySet); ok {
				keys = append(keys, set.Keys...)
			} else if key != nil {
				keys = append(keys, key)
			}
		}
		if len(keys) == 0 {
			return nil, errors.New("the key set has no key with its kid and alg")
		}
		return jwt.VerificationKeySet{Keys: keys}, nil
	}
}

func readPublicKeys(source string) ([]jwt.VerificationKey, error) {
	text := []byte(source)
	if !strings.Contains(source, "-----BEGIN") {
		file, err := os.ReadFile(source)
		if err != nil {
			return nil, fmt.Errorf("it is no PEM text, and no file that can be read: %w", errors.Unwrap(err))
		}
		text, err = charset.Decode(file, "")
		if err != nil {
			return nil, err
		}
	}
	var keys []jwt.VerificationKey
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		key, err := parsePublicKey(block)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no PEM block; it should start with -----BEGIN PUBLIC KEY----- on a line of its own")
	}
	return keys, nil
}

func parsePublicKey(block *pem.Block) (any, error) {
	switch block.Type {
	case "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return cert.PublicKey, nil
	}
	return nil, fmt.Errorf("it holds a %.40s; give the public key, which `openssl pkey -pubout` prints", block.Type)
}

// followJWKS fetches a key set, and refreshes it until ctx ends. While the key server
// is down the last keys stay in use, and the gateway can start without it.
func followJWKS(ctx context.Context, address string, logger *slog.Logger) (keyfunc.Keyfunc, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || (u.Scheme != "https" && u.Scheme != "http") {
		return nil, errors.New("it must be an https:// or http:// URL")
	}
	return keyfunc.NewDefaultOverrideCtx(ctx, []string{address}, keyfunc.Override{
		HTTPTimeout:       jwksTimeout,
		RefreshInterval:   jwksRefresh,
		RefreshUnknownKID: rate.NewLimiter(rate.Every(jwksMinInterval), 1),
		RateLimitWaitMax:  3 * jwksMinInterval,
		RefreshErrorHandlerFunc: func(string) func(context.Context, error) {
			return func(_ context.Context, err error) {
				// A url.Error quotes the URL, which may hold a secret.
				if e, ok := errors.AsType[*url.Error](err); ok {
					err = e.Err
				}
				logger.Warn("cannot fetch the JWKS; the keys fetched before stay in use", "host", u.Host, "error", err)
			}
		},
	})
}
