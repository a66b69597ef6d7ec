package client

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A credential holds the token that all of a client's connections share.
type credential struct {
	fetch func(context.Context) (string, error) // nil if the token never changes
	lock  chan struct{}                         // guards token; unlike with a mutex, a waiter can give up when its context ends
	token string
}

func newCredential(cfg Config) *credential {
	return &credential{fetch: cfg.TokenFunc, lock: make(chan struct{}, 1), token: cfg.Token}
}

// use calls try with the headers that authenticate. If the gateway refuses the token
// and another can be fetched, use calls try once more with the new token.
func (c *credential) use(ctx context.Context, try func(http.Header) error) error {
	token, err := c.get(ctx, "")
	if err != nil {
		return err
	}
	err = try(bearer(token))
	if pubsub.CodeOf(err) != pubsub.Unauthorized || c.fetch == nil {
		return err
	}
	token, err = c.get(ctx, token)
	if err != nil {
		return err
	}
	return try(bearer(token))
}

// get returns the current token. If that token equals stale, get first fetches a new one.
// Callers who were refused with the same token thus share one fetch.
func (c *credential) get(ctx context.Context, stale string) (string, error) {
	select {
	case c.lock <- struct{}{}:
		defer func() { <-c.lock }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	if c.fetch != nil && c.token == stale {
		token, err := c.fetch(ctx)
		if err == nil {
			err = checkToken(token)
		}
		if err != nil {
			return "", fmt.Errorf("get a token: %w", err)
		}
		c.token = token
	}
	return c.token, nil
}

func bearer(token string) http.Header {
	if token == "" {
		return http.Header{}
	}
	return http.Header{"Authorization": {"Bearer " + token}}
}

func checkToken(token string) error {
	if strings.ContainsFunc(token, isControl) {
		return pubsub.Errorf(pubsub.Unauthorized, "the token has a line break or another control character; remove it")
	}
	return nil
}

// isControl reports whether r is a control character, which an HTTP header must not hold.
func isControl(r rune) bool { return r < ' ' || r == 0x7f }
