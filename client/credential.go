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
	lock  chan struct{}                         // guards token, and can be given up on
	token string
}

func newCredential(cfg Config) *credential {
	return &credential{fetch: cfg.TokenFunc, lock: make(chan struct{}, 1), token: cfg.Token}
}

// use calls try with the headers that authenticate, and once more with a fresh token if the gateway refuses that one.
func (c *credential) use(ctx context.Context, try func(http.Header) error) error {
	token, err := c.get(ctx, "")
	if err != nil {
		return err
	}
	if err := try(bearer(token)); pubsub.CodeOf(err) != pubsub.Unauthorized || c.fetch == nil {
		return err
	}
	if token, err = c.get(ctx, token); err != nil {
		return err
	}
	return try(bearer(token))
}

// get returns the token, and fetches another first if it is the stale one.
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

// isControl reports whether r has no place in a header.
func isControl(r rune) bool { return r < ' ' || r == 0x7f }
