package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// transient reports whether another try may go better.
func transient(err error) bool {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok || errors.Is(err, http.ErrSchemeMismatch) {
		return false
	}
	code := pubsub.CodeOf(err)
	return code == pubsub.Unavailable || code == pubsub.RateLimited || code == pubsub.Timeout
}

// retry calls try, with growing pauses, until it succeeds, fails for good, or ctx ends.
func (c *Client) retry(ctx context.Context, try func() error) error {
	var last error
	for failures := 0; ; failures++ {
		err := try()
		if !transient(err) {
			return err
		}
		if ctx.Err() == nil {
			last = err
		}
		if !c.pause(ctx, failures, err) {
			if last == nil {
				return context.Cause(ctx)
			}
			return fmt.Errorf("%w, after: %w", context.Cause(ctx), last)
		}
	}
}

// pause reports a failure and waits a random while. It returns false if ctx has ended.
func (c *Client) pause(ctx context.Context, failures int, err error) bool {
	if ctx.Err() == nil && c.onRetry != nil {
		c.onRetry(err)
	}
	return backoff.Sleep(ctx, backoff.Default.Delay(failures))
}

// refusal returns the error that an HTTP response stands for.
func refusal(resp *http.Response) error {
	var problem pubsub.Error
	if json.NewDecoder(io.LimitReader(resp.Body, 64<<10)).Decode(&problem) == nil && problem.Code != "" && problem.Message != "" {
		return &problem
	}
	code := map[int]pubsub.Code{
		http.StatusUnauthorized:          pubsub.Unauthorized,
		http.StatusRequestTimeout:        pubsub.Timeout,
		http.StatusRequestEntityTooLarge: pubsub.TooLarge,
		http.StatusTooManyRequests:       pubsub.RateLimited,
	}[resp.StatusCode]
	if resp.StatusCode >= http.StatusInternalServerError {
		code = pubsub.Unavailable
	}
	return pubsub.Errorf(cmp.Or(code, pubsub.BadRequest), "the answer (%d %s) is not a gateway's; check the URL, and any proxy on the way",
		resp.StatusCode, http.StatusText(resp.StatusCode))
}
