package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/client"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func TestPayloadsArriveUnchanged(t *testing.T) {
	c := connect(t, client.Config{URL: harness.Start(t).URL})
	const channel = "a/b c?%#é"
	r := subscribe(t, c, channel, pubsub.Options{})
	payloads := rapid.OneOf(
		rapid.SliceOf(rapid.Byte()),
		rapid.Map(rapid.String(), func(s string) []byte { return []byte(s) }),
		rapid.SampledFrom([][]byte{nil, []byte("\uFEFFa"), []byte("a\x00b\x00"), []byte("<&>"), []byte("1")}))
	rapid.Check(t, func(t *rapid.T) {
		m := pubsub.Message{Data: payloads.Draw(t, "data"), Format: rapid.SampledFrom([]pubsub.Format{pubsub.Text, pubsub.Bytes}).Draw(t, "format")}
		var sent client.Result
		if rapid.Bool().Draw(t, "batch") {
			sent = c.PublishBatch(r.ctx, channel, []pubsub.Message{m})[0]
		} else {
			sent.Cursor, sent.Err = c.Publish(r.ctx, channel, m)
		}
		if sent.Err != nil {
			t.Fatal(sent.Err)
		}
		e, got, text := r.next(), []byte(nil), ""
		if e.Encoding == "base64" {
			sent.Err = json.Unmarshal(e.Data, &got)
		} else {
			sent.Err = json.Unmarshal(e.Data, &text)
			got = []byte(text)
		}
		if sent.Err != nil || !bytes.Equal(got, m.Data) || sent.Cursor == "" {
			t.Fatalf("got %s (%v)", e.Data, sent.Err)
		}
	})

	exact := pubsub.Message{Data: []byte(`{"n":12345678901234567890.10,"s":"<&>"}`), Format: pubsub.JSON}
	if _, err := c.Publish(r.ctx, channel, exact); errors.Join(err, c.PublishBatch(r.ctx, channel, []pubsub.Message{exact})[0].Err) != nil {
		t.Fatal("the JSON was refused")
	}
	r.expect(pubsub.Delivered, string(exact.Data))
	r.expect(pubsub.Delivered, string(exact.Data))
}

func TestARetryAfterALostAnswerStoresNothingTwice(t *testing.T) {
	g := harness.Start(t)
	network, requests := &http.Transport{DisableKeepAlives: true}, 0
	c := connect(t, client.Config{URL: g.URL, Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		resp, err := network.RoundTrip(r)
		if requests++; err != nil || requests%2 == 0 {
			return resp, err
		}
		resp.Body.Close()
		return nil, io.ErrUnexpectedEOF
	})})
	r := subscribe(t, connect(t, client.Config{URL: g.URL}), "n", pubsub.Options{})

	if _, err := c.Publish(r.ctx, "n", number(0)); err != nil {
		t.Fatal(err)
	}
	for _, result := range c.PublishBatch(r.ctx, "n", []pubsub.Message{number(1), number(2)}) {
		if result.Err != nil || result.Cursor == "" {
			t.Fatalf("got %+v", result)
		}
	}
	g.Publish("n", 3)
	if r.expectNumbers(0, 4); requests != 4 {
		t.Fatalf("%d requests were made, want 4", requests)
	}
}

func TestAKeyOfOnesOwnHoldsAcrossCalls(t *testing.T) {
	c, ctx := connect(t, client.Config{URL: harness.Start(t).URL}), testContext(t)
	m := pubsub.Message{Data: []byte("a"), Key: "order é 1"}
	first, err := c.Publish(ctx, "n", m)
	if again := c.PublishBatch(ctx, "n", []pubsub.Message{m})[0]; err != nil || first == "" || again != (client.Result{Cursor: first}) {
		t.Fatalf("got %q (%v), and then %+v", first, err, again)
	}
}

func TestABatchFitsItselfToLimitsAndRefusesOnlyWhatIsWrong(t *testing.T) {
	c := connect(t, client.Config{URL: harness.Start(t, harness.Config("limits: {batch_messages: 300}")).URL})
	r := subscribe(t, c, "n", pubsub.Options{})
	wrong := map[int]pubsub.Message{
		0:    {Data: []byte("{"), Format: pubsub.JSON},
		7:    {Data: []byte(strings.Repeat("[", 200) + strings.Repeat("]", 200)), Format: pubsub.JSON},
		1200: {Data: bytes.Repeat([]byte("a"), 9<<20)},
		1499: {Key: "a\nb"},
	}
	var messages []pubsub.Message
	good := 0
	for i := range 1500 {
		m, ok := wrong[i]
		if !ok {
			m, good = number(good), good+1
		}
		messages = append(messages, m)
	}
	for i, result := range c.PublishBatch(r.ctx, "n", messages) {
		if _, bad := wrong[i]; bad != (result.Err != nil) || bad != (result.Cursor == "") || pubsub.CodeOf(result.Err) == pubsub.Unavailable {
			t.Fatalf("message %d: %+v", i, result)
		}
	}
	r.expectNumbers(0, good)
}

func TestRefusalsAreNotRetried(t *testing.T) {
	g := harness.Start(t, harness.Keyed)
	other := httptest.NewServer(http.RedirectHandler(g.URL+"/healthz", http.StatusFound))
	defer other.Close()
	for _, test := range []struct {
		url, token, channel string
		want                pubsub.Code
	}{
		{g.URL, "", "news", pubsub.Unauthorized},
		{g.URL, "wrong", "news", pubsub.Unauthorized},
		{g.URL, harness.Grant("ann", "other", "subscribe", "publish"), "news", pubsub.Forbidden},
		{g.URL, g.Key, "pg:jobs", pubsub.UnknownAdapter},
		{g.URL, g.Key, "\xff", pubsub.InvalidChannel},
		{g.URL + "/elsewhere", g.Key, "news", pubsub.NotFound},
		{other.URL, g.Key, "news", pubsub.BadRequest},
	} {
		t.Run(string(test.want), func(t *testing.T) {
			c, ctx := connect(t, client.Config{URL: test.url, Token: test.token, OnRetry: func(err error) { t.Errorf("retried: %v", err) }}), testContext(t)
			_, err := c.Publish(ctx, test.channel, number(1))
			wantCode(t, err, test.want)
			wantCode(t, c.PublishBatch(ctx, test.channel, []pubsub.Message{number(1)})[0].Err, test.want)
			_, err = c.Subscribe(ctx, test.channel, pubsub.Options{})
			wantCode(t, err, test.want)
		})
	}
	_, err := connect(t, client.Config{URL: g.URL, Token: g.Key}).Publish(testContext(t), "news", pubsub.Message{Data: make([]byte, 20<<20)})
	wantCode(t, err, pubsub.TooLarge)
}

func TestGivingUpSaysWhatWentWrong(t *testing.T) {
	url := harness.New(t).URL
	for i, call := range []func(context.Context, *client.Client) error{
		func(ctx context.Context, c *client.Client) error {
			_, err := c.Publish(ctx, "n", number(1))
			return err
		},
		func(ctx context.Context, c *client.Client) error {
			return c.PublishBatch(ctx, "n", make([]pubsub.Message, 1001))[1000].Err
		},
		func(ctx context.Context, c *client.Client) error {
			_, err := c.Subscribe(ctx, "n", pubsub.Options{})
			return err
		},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		c := connect(t, client.Config{URL: url, OnRetry: func(error) { cancel() }})
		if err := call(ctx, c); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "refused") {
			t.Errorf("call %d: %v", i, err)
		}
		c.Close()
		if err := call(t.Context(), c); !strings.Contains(fmt.Sprint(err), "the client is closed") {
			t.Errorf("call %d, after Close: %v", i, err)
		}
	}
}
