package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	// retryWindow is how long a publish is retried. It is well within the ten minutes
	// for which the gateway remembers an idempotency key.
	retryWindow = 5 * time.Minute
	// A body over largeBody is sent with "Expect: 100-continue". The gateway hangs up on
	// a body that is too large, which would otherwise look like a lost connection.
	largeBody = 128 << 10
	// maxAnswer bounds the answer to a publish.
	maxAnswer = 16 << 20

	byteOrderMark = "\uFEFF"
)

var errGaveUp = errors.New("gave up after " + retryWindow.String())

// Publish returns the message's cursor once it is on disk. For a broker's channel
// it returns once the broker took the message, and there is no cursor.
//
// Publish retries until ctx ends, for five minutes at most. Every attempt carries the
// message's Key, or else one random key, so the message is stored once. If Publish gives
// up, the message may still have been stored. With a Key of your own it is safe to call again.
func (c *Client) Publish(ctx context.Context, channel string, m pubsub.Message) (cursor string, err error) {
	if err := checkChannel(channel); err != nil {
		return "", err
	}
	if err := checkMessage(m); err != nil {
		return "", err
	}
	body := bytes.Clone(m.Data) // net/http may still read the body after Publish has returned.
	contentType := "application/octet-stream"
	switch {
	case m.Format == pubsub.JSON:
		contentType = "application/json"
	case isText(m):
		contentType = "text/plain; charset=utf-8"
		if bytes.HasPrefix(body, []byte(byteOrderMark)) {
			// The gateway removes one byte-order mark, so a second keeps the message's own.
			body = append([]byte(byteOrderMark), body...)
		}
	}
	header := http.Header{"Content-Type": {contentType}, "Idempotency-Key": {keyOf(m)}}

	ctx, cancel := c.publishContext(ctx)
	defer cancel()
	var answer struct{ Channel, Cursor string }
	err = c.retry(ctx, func() error {
		return c.post(ctx, "/v1/channels/"+url.PathEscape(channel)+"/messages", header, body, &answer)
	})
	if err == nil && answer.Channel == "" {
		err = errNoGateway
	}
	return answer.Cursor, err
}

func checkMessage(m pubsub.Message) error {
	switch {
	case m.Format > pubsub.Bytes:
		return pubsub.Errorf(pubsub.BadRequest, "there is no format %d; there are Text, JSON and Bytes", m.Format)
	case !utf8.ValidString(m.Key) || strings.ContainsFunc(m.Key, isControl) || strings.Trim(m.Key, " ") != m.Key:
		return pubsub.Errorf(pubsub.BadRequest, "the key %.80q must be UTF-8 text, with no control character and no space at either end", m.Key)
	}
	return nil
}

func isText(m pubsub.Message) bool { return m.Format == pubsub.Text && utf8.Valid(m.Data) }

func keyOf(m pubsub.Message) string {
	if m.Key != "" {
		return m.Key
	}
	return rand.Text()
}

// publishContext returns a context that also ends when the client is closed, or after retryWindow.
func (c *Client) publishContext(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if c.ctx.Err() != nil {
		cancel(errClosed)
	}
	stop := context.AfterFunc(c.ctx, func() { cancel(errClosed) })
	timer := time.AfterFunc(retryWindow, func() { cancel(errGaveUp) })
	return ctx, func() {
		stop()
		timer.Stop()
		cancel(nil)
	}
}

var errNoGateway = &pubsub.Error{Code: pubsub.BadRequest, Message: "the answer is not a gateway's; check the URL, and any proxy on the way"}

// post makes one attempt at a request, and decodes the response into answer.
func (c *Client) post(ctx context.Context, path string, header http.Header, body []byte, answer any) error {
	return c.credential.use(ctx, func(authorization http.Header) error {
		ctx, cancel := context.WithTimeout(ctx, c.timeout)
		defer cancel()
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.base+path, bytes.NewReader(body))
		if err != nil {
			return err
		}
		req.Header = authorization
		maps.Copy(req.Header, header)
		if len(body) > largeBody {
			req.Header.Set("Expect", "100-continue")
		}
		resp, err := c.http.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return refusal(resp)
		}
		text, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
		if err == nil && json.Unmarshal(text, answer) != nil {
			return errNoGateway
		}
		return err
	})
}
