package group

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

const webhookID = "webhook"

var hookClient = &http.Client{
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// key returns the bytes that sign. A secret that is not in the scheme's form is taken as it is.
func (w *Webhook) key() []byte {
	encoded, prefixed := strings.CutPrefix(w.Secret, "whsec_")
	key, err := base64.StdEncoding.DecodeString(encoded)
	switch {
	case err == nil && (prefixed || len(key) >= shortestSecret):
		return key
	case prefixed:
		return nil
	}
	return []byte(w.Secret)
}

// hookState is the one request that a webhook group has under way.
type hookState struct {
	next    *hookCall // to be sent once the round is stored
	job     *job
	cancel  context.CancelFunc // set while a request is under way
	failure string
}

type hookCall struct {
	job  *job
	body []byte
}

// abandon ends the request under way, whose settings are no longer the group's.
func (h *hookState) abandon() {
	if h.cancel != nil {
		h.cancel()
	}
	*h = hookState{}
}

// callWebhook starts the next request: a gap that is due, and the job that the round assigned.
func (r *runner) callWebhook(ctx context.Context) {
	hook := r.def.Settings.Webhook
	call := r.hook.next
	gapDue := r.Gap != "" && r.hook.cancel == nil
	if hook == nil || (call == nil && !gapDue) {
		return
	}
	failure := r.hook.failure
	// A webhook gets one job at a time, so a request that is still under way carries no job, only
	// a gap. Cancelling it loses nothing: r.Gap is still set, so the gap is sent again below.
	r.hook.abandon()
	ctx, cancel := context.WithCancel(ctx)
	r.hook.cancel = cancel
	r.hook.failure = failure
	s := sender{hook: hook, timeout: time.Duration(r.def.Settings.AckTimeout)}
	// Once the request has been abandoned, its outcome is ignored.
	tell := func(fn func()) {
		_ = r.post(ctx, func() {
			if ctx.Err() == nil {
				fn()
			}
		})
	}
	s.failed = func(err error) { tell(func() { r.hook.failure = err.Error() }) }

	var (
		gapBody []byte
		gapID   = fmt.Sprintf("gap_%s_%d", r.def.ID, r.Gaps)
		eventID string
		pause   time.Duration
	)
	if r.Gap != "" {
		gapBody = r.gapFrame().Body()
	}
	if call != nil {
		r.hook.job = call.job
		eventID = fmt.Sprintf("msg_%s_%x", r.def.ID, uint64(call.job.Pos))
		if call.job.Attempt < r.def.Settings.MaxAttempts {
			pause = time.Second<<min(call.job.Attempt-1, 8)/2 + backoff.Default.Delay(call.job.Attempt-1)/2
		}
	}
	r.tasks.Go(func() {
		var err error
		if gapBody != nil {
			err = s.send(ctx, gapID, gapBody) // An endpoint that refuses it has still been told.
			tell(func() { r.Gap = "" })
		}
		if call != nil {
			err = s.send(ctx, eventID, call.body)
			if err != nil {
				backoff.Sleep(ctx, pause) // The job is held meanwhile, so nothing overtakes it.
			}
		}
		tell(func() { r.hookDone(call, err) })
	})
}

func (r *runner) hookDone(call *hookCall, err error) {
	r.hook.abandon()
	if err != nil {
		r.hook.failure = err.Error()
	}
	switch {
	case call == nil:
	case err != nil:
		r.Logger.Warn("a webhook failed", "channel", r.def.Channel, "group", r.def.Name, "attempt", call.job.Attempt, "error", err)
		r.retry(call.job, err.Error())
	default:
		r.Acknowledged++
		r.finish(call.job)
	}
}

type sender struct {
	hook    *Webhook
	timeout time.Duration
	failed  func(error)
}

// send makes one attempt. An endpoint that takes no connection is like a group
// with no member: the event waits for it, and uses up no attempts.
func (s sender) send(ctx context.Context, id string, body []byte) (err error) {
	for range backoff.Default.Attempts(ctx) {
		var reached bool
		reached, err = s.request(ctx, id, body)
		if e, ok := errors.AsType[*url.Error](err); ok { // It quotes the URL, which may hold a secret.
			err = e.Err
		}
		if err != nil {
			s.failed(err)
		}
		if reached {
			break
		}
	}
	return err
}

// request posts a body, signed by the Standard Webhooks scheme.
func (s sender) request(ctx context.Context, id string, body []byte) (reached bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.hook.URL, bytes.NewReader(body))
	if err != nil {
		return false, err
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	mac := hmac.New(sha256.New, s.hook.key())
	mac.Write([]byte(id + "." + now + "."))
	mac.Write(body)
	req.Header = http.Header{
		"Content-Type":      {"application/json"},
		"User-Agent":        {"ratatosk"},
		"Webhook-Id":        {id},
		"Webhook-Timestamp": {now},
		"Webhook-Signature": {"v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))},
	}
	resp, err := hookClient.Do(req)
	if err != nil {
		return connected.Load(), err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // Reading it lets the connection be used again.
	if resp.StatusCode/100 != 2 {
		return true, fmt.Errorf("the webhook answered %d", resp.StatusCode)
	}
	return true, nil
}
