package client

import (
	"bytes"
	"cmp"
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
	// retryWindow is well within the ten minutes for which the gateway remembers a key.
	retryWindow = 5 * time.Minute
	// A body over largeBody is announced first. The gateway hangs up on one that is
	// too large, which would look like a lost connection.
	largeBody = 128 << 10
	// maxAnswer bounds the answer to a publish.
	maxAnswer = 16 << 20

	byteOrderMark = "\uFEFF"
)

var errGaveUp = errors.New("gave up after " + retryWindow.String())

// Publish returns the message's cursor once it is on disk. For a broker's channel
// it returns once the broker took the message, and there is no cursor.
//
// It retries until ctx ends, for five minutes at most, under the message's Key or
// else a random one, so the message is stored once. If it gives up, the message
// may have been stored all the same; with a Key of your own it is safe to call again.
func (c *Client) Publish(ctx context.Context, channel string, m pubsub.Message) (cursor string, err error) {
	if err := cmp.Or(checkChannel(channel), checkMessage(m)); err != nil {
		return "", err
	}
	contentType, body := "application/octet-stream", bytes.Clone(m.Data) // net/http may read it after Do returns.
	switch {
	case m.Format == pubsub.JSON:
		contentType = "application/json"
	case isText(m):
		if contentType = "text/plain; charset=utf-8"; bytes.HasPrefix(body, []byte(byteOrderMark)) {
			body = append([]byte(byteOrderMark), body...) // The gateway takes one off.
		}
	}
	header := http.Header{"Content-Type": {contentType}, "Idempotency-Key": {keyOf(m)}}

	ctx, cancel := c.publishing(ctx)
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

// publishing returns a context that also ends with the client, and before the gateway forgets a key.
func (c *Client) publishing(ctx context.Context) (context.Context, func()) {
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

// post makes one try at a request, and decodes its answer.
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
