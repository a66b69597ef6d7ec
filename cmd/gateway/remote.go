package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratatosk-gateway/ratatosk/client"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/configfile"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// remote holds the flags of the commands that call a running gateway.
type remote struct {
	URL     string        `name:"url" placeholder:"URL" help:"The gateway; http://127.0.0.1:8080 by default ($$GATEWAY_URL)."`
	Token   string        `placeholder:"TOKEN" help:"A JWT or an API key. Other users can see a flag, so prefer $$GATEWAY_TOKEN or $$GATEWAY_API_KEY."`
	Timeout time.Duration `default:"1m" help:"How long to keep trying a publish, or the start of a subscription."`
}

// A session is one command's client of the gateway, with what it needs to report failures.
type session struct {
	client *client.Client
	ctx    context.Context
	cancel context.CancelCauseFunc
	// reached is set once the gateway has answered. Until then, a failure to connect
	// most likely means a wrong address, so it is not retried.
	reached atomic.Bool

	timeout   time.Duration
	anonymous bool

	mu     sync.Mutex // guards stderr
	stderr io.Writer
}

var errUnreachable = errors.New("no gateway answers; start one, or give its address with --url or GATEWAY_URL")

func (r *remote) open(p *process) (_ *session, err error) {
	if r.Timeout <= 0 {
		return nil, errors.New("--timeout must be a time such as 30s")
	}
	token := cmp.Or(r.Token, p.getenv("GATEWAY_TOKEN"))
	if keys := configfile.Split(p.getenv("GATEWAY_API_KEY")); token == "" && len(keys) > 0 {
		token = keys[0] // The gateway reads the same variable, which may list several keys.
	}
	s := &session{timeout: r.Timeout, anonymous: token == "", stderr: p.stderr}
	s.client, err = client.New(client.Config{URL: cmp.Or(r.URL, p.getenv("GATEWAY_URL")), Token: token, OnRetry: s.retrying})
	if err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancelCause(p.ctx)
	return s, nil
}

func (s *session) close() {
	s.cancel(nil)
	s.client.Close()
}

// callContext returns the context for one publish or subscribe, which ends after --timeout.
func (s *session) callContext() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(s.ctx, s.timeout, fmt.Errorf("gave up at the --timeout of %v", s.timeout))
}

// retrying warns of a failure, or ends the session if the gateway has never been reached.
func (s *session) retrying(err error) {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" && !s.reached.Load() {
		s.cancel(fmt.Errorf("%w (%w)", errUnreachable, op))
		return
	}
	s.reached.Store(true)
	s.warn("%v; trying again", err)
}

func (s *session) warn(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(s.stderr, "gateway: %s\n", printable(fmt.Sprintf(format, args...)))
}

// explain rewords an error of the client, so that it names the flag or variable to set.
func (s *session) explain(err error) error {
	switch {
	case errors.Is(err, errUnreachable):
		return context.Cause(s.ctx)
	case s.anonymous && pubsub.CodeOf(err) == pubsub.Unauthorized:
		return errors.New("the gateway needs a credential; set GATEWAY_API_KEY or GATEWAY_TOKEN")
	}
	return err
}
