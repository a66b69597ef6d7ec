package client

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A request is sent once it has this many messages, or has reached this many bytes.
const (
	batchMessages = 1000
	batchBytes    = 1 << 20
)

// A Result is what [Client.Publish] would have returned for one message of a batch.
type Result struct {
	Cursor string
	Err    error
}

// PublishBatch publishes any number of messages to a channel, in order and with few
// requests, and returns a result for each. It retries as [Client.Publish] does. A
// refused message does not stop the others. Once PublishBatch gives up on a request,
// the remaining messages are not sent, and get the same error.
//
// A message in the Text format travels as a JSON string, so a channel's transformer
// is given that JSON string to encode.
func (c *Client) PublishBatch(ctx context.Context, channel string, messages []pubsub.Message) []Result {
	results := make([]Result, len(messages))
	var (
		batch []entry
		size  int
		fatal = checkChannel(channel) // an error that every remaining message would get too
	)
	for i, m := range messages {
		if fatal != nil {
			results[i].Err = fatal
			continue
		}
		text, err := encodeEntry(channel, m)
		if err != nil {
			results[i].Err = err
		} else {
			batch = append(batch, entry{text, &results[i]})
			size += len(text)
		}
		if len(batch) == batchMessages || size >= batchBytes {
			fatal = c.sendBatch(ctx, batch)
			batch = nil
			size = 0
		}
	}
	if len(batch) > 0 {
		_ = c.sendBatch(ctx, batch) // The error is in the results, and no message follows.
	}
	return results
}

// An entry is an encoded message, and where its result goes.
type entry struct {
	text   []byte
	result *Result
}

func encodeEntry(channel string, m pubsub.Message) ([]byte, error) {
	if err := checkMessage(m); err != nil {
		return nil, err
	}
	e := struct {
		Channel  string `json:"channel"`
		Key      string `json:"key"`
		Data     any    `json:"data"`
		Encoding string `json:"encoding,omitempty"`
	}{Channel: channel, Key: keyOf(m)}
	switch {
	case isText(m):
		e.Data = string(m.Data)
	case m.Format != pubsub.JSON:
		e.Data = append([]byte{}, m.Data...) // A nil slice would be written as null.
		e.Encoding = "base64"
	case !utf8.Valid(m.Data):
		return nil, pubsub.Errorf(pubsub.BadRequest, "the JSON is not UTF-8")
	case !json.Valid(m.Data):
		return nil, pubsub.Errorf(pubsub.BadRequest, "not valid JSON: %v", json.Unmarshal(m.Data, new(json.RawMessage)))
	default:
		e.Data = json.RawMessage(m.Data)
	}
	return marshal(e)
}

// sendBatch sends one batch, with retries, and gives each entry its result. It
// returns an error only if later batches would get that error too.
func (c *Client) sendBatch(ctx context.Context, batch []entry) error {
	ctx, cancel := c.publishContext(ctx)
	defer cancel()
	err := c.retry(ctx, func() (err error) {
		batch, err = c.tryBatch(ctx, batch)
		return err
	})
	for _, e := range batch {
		e.result.Err = err
	}
	return err
}

// tryBatch makes one attempt. It returns the entries that have no result yet, and the first error that kept one back.
func (c *Client) tryBatch(ctx context.Context, batch []entry) (left []entry, err error) {
	body := []byte(`{"messages":[`)
	for _, e := range batch {
		body = append(body, e.text...)
		body = append(body, ',')
	}
	body = append(body[:len(body)-1], "]}"...)
	var answer struct {
		Results []struct {
			Cursor string
			Error  *pubsub.Error
		}
	}
	err = c.post(ctx, "/v1/messages", http.Header{"Content-Type": {"application/json"}}, body, &answer)
	switch {
	case pubsub.CodeOf(err) == pubsub.TooLarge:
		return c.tryHalves(ctx, batch, err)
	case err != nil:
		return batch, err
	case len(answer.Results) != len(batch):
		return batch, errNoGateway
	}
	for i, r := range answer.Results {
		switch {
		case r.Error == nil:
			batch[i].result.Cursor = r.Cursor
		case transient(r.Error):
			left = append(left, batch[i])
			if err == nil {
				err = r.Error
			}
		default:
			batch[i].result.Err = r.Error
		}
	}
	return left, err
}

// tryHalves splits a batch that was refused as too large. Either the gateway's limits
// are lower than the client's, or a single message is too large. Splitting solves both.
func (c *Client) tryHalves(ctx context.Context, batch []entry, tooLarge error) ([]entry, error) {
	if len(batch) == 1 {
		batch[0].result.Err = tooLarge
		return nil, nil
	}
	half := len(batch) / 2
	if left, err := c.tryBatch(ctx, batch[:half]); err != nil {
		return slices.Concat(left, batch[half:]), err
	}
	return c.tryBatch(ctx, batch[half:])
}
