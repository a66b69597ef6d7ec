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

// transient reports whether another attempt may succeed. Network errors count as Unavailable.
func transient(err error) bool {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok || errors.Is(err, http.ErrSchemeMismatch) {
		return false
	}
	code := pubsub.CodeOf(err)
	return code == pubsub.Unavailable || code == pubsub.RateLimited || code == pubsub.Timeout
}

// retry calls try, with growing pauses, until it succeeds, its error is not transient, or ctx ends.
func (c *Client) retry(ctx context.Context, try func() error) error {
	var last error // the last failure that the end of ctx did not cause
	for range backoff.Default.Attempts(ctx) {
		err := try()
		if !transient(err) {
			return err
		}
		if ctx.Err() == nil {
			last = err
		}
		c.reportRetry(ctx, err)
	}
	if last == nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("%w, after: %w", context.Cause(ctx), last)
}

// reportRetry calls Config.OnRetry, unless ctx has ended and so no retry will follow.
func (c *Client) reportRetry(ctx context.Context, err error) {
	if ctx.Err() == nil && c.onRetry != nil {
		c.onRetry(err)
	}
}

// refusal returns the error that an HTTP response stands for.
func refusal(resp *http.Response) error {
	var problem pubsub.Error
	err := json.NewDecoder(io.LimitReader(resp.Body, 64<<10)).Decode(&problem)
	if err == nil && problem.Code != "" && problem.Message != "" {
		return &problem
	}
	// The response is not the gateway's, so probably a proxy's. Its status decides whether to retry.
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
