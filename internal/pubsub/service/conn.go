package service

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A CloseCode says why the gateway ended a connection. The values are WebSocket's close codes.
type CloseCode int

// The codes.
const (
	CloseShutdown     CloseCode = 1001
	CloseTooLarge     CloseCode = 1009
	CloseUnauthorized CloseCode = 4401
	CloseRevoked      CloseCode = 4403
	CloseStalled      CloseCode = 4408
	CloseOverLimit    CloseCode = 4429
)

var (
	errStopping = &pubsub.Error{Code: pubsub.Unavailable, Message: "the gateway is stopping; connect again"}
	errExpired  = &pubsub.Error{Code: pubsub.Unauthorized, Message: "the token has expired; send a new one in an auth frame before that"}
	errNoAuth   = &pubsub.Error{Code: pubsub.Unauthorized, Message: `no token came; send {"type":"auth","token":"..."} first`}
	errStalled  = &pubsub.Error{Code: pubsub.Timeout, Message: "the client stopped reading; connect again, and resume from the last cursor"}
)

// CloseCodeOf returns the code that closes a connection for an error from Connect or Authenticate.
func CloseCodeOf(err error) CloseCode {
	switch code := pubsub.CodeOf(err); {
	case errors.Is(err, errRevoked):
		return CloseRevoked
	case code == pubsub.Unauthorized:
		return CloseUnauthorized
	case code == pubsub.RateLimited:
		return CloseOverLimit
	}
	return CloseShutdown
}

// A Transport carries a connection's frames.
type Transport interface {
	fanout.Sink
	// End closes the connection after what was written. It must not block.
	End(code CloseCode, reason string)
}

// ConnOptions describe a connection.
type ConnOptions struct {
	Transport string // "websocket", "sse" or "graphql"; empty for a subscriber within the process
	Remote    string
	OneCursor bool // see [fanout.SessionOptions]
}

// A Conn is a client that stays: its caller, and its subscriptions. Its methods
// are safe for concurrent use, and run one at a time where they have to.
type Conn struct {
	ID string

	gate      *Gate
	opts      ConnOptions
	since     time.Time
	transport Transport
	session   *fanout.Session
	ctx       context.Context
	cancel    context.CancelFunc
	caller    atomic.Pointer[auth.Caller]

	// Gate.mu guards these.
	subject  string
	deadline *time.Timer // for its auth frame, or its token's expiry
	closed   bool

	frames  *rate.Limiter // only the reader uses these
	refused int

	op   sync.Mutex // held throughout a subscribe, an unsubscribe or an auth
	mu   sync.Mutex // with op, to change subs; either, to read it
	subs []*subscription

	fixed bool // it will get no more subscriptions; op guards it
}

// Connect admits a connection, which the transport must close. With a nil caller it has to authenticate in time.
func (g *Gate) Connect(caller *auth.Caller, t Transport, opts ConnOptions) (*Conn, error) {
	c := &Conn{gate: g, opts: opts, since: time.Now(), transport: t}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	session := fanout.SessionOptions{OneCursor: opts.OneCursor}
	if opts.Transport != "" {
		session.Pings, session.Stalled = true, func() { c.End(CloseStalled, errStalled) }
	}
	c.session = g.parts.Hub.Open(t, session)

	g.mu.Lock()
	g.serial++
	c.ID = g.parts.Node.ID + "-" + strconv.FormatUint(g.serial, 36)
	err := g.admit(c, caller)
	g.mu.Unlock()
	if err != nil {
		c.session.Close()
		c.cancel()
		return nil, err
	}
	if caller != nil {
		c.report("connect")
	}
	return c, nil
}

func (g *Gate) admit(c *Conn, caller *auth.Caller) error {
	switch {
	case g.draining:
		return errStopping
	case len(g.conns) >= g.Limits.Connections:
		return pubsub.Errorf(pubsub.RateLimited, "this gateway takes %d connections, and has that many; try again later", g.Limits.Connections)
	case caller == nil:
		c.deadline = time.AfterFunc(g.Limits.AuthTimeout, func() { c.End(CloseUnauthorized, errNoAuth) })
	default:
		if err := g.seat(c, caller); err != nil {
			return err
		}
	}
	g.conns[c.ID] = c
	return nil
}

// seat gives a connection its caller. Gate.mu is held, so no revocation passes between the check and the seating.
func (g *Gate) seat(c *Conn, caller *auth.Caller) error {
	if g.revoked(caller) {
		return errRevoked
	}
	if sub := caller.Subject; sub != c.subject && sub != "" && g.bySub[sub] >= g.Limits.ConnectionsPerSub {
		return pubsub.Errorf(pubsub.RateLimited, "one sub may have %d connections, and this one has that many; close one", g.Limits.ConnectionsPerSub)
	}
	g.unseat(c)
	if c.subject = caller.Subject; c.subject != "" {
		g.bySub[c.subject]++
	}
	if !caller.Expires.IsZero() {
		c.deadline = time.AfterFunc(time.Until(caller.Expires), func() { c.End(CloseUnauthorized, errExpired) })
	}
	c.caller.Store(caller)
	return nil
}

func (g *Gate) unseat(c *Conn) {
	if c.deadline != nil {
		c.deadline.Stop()
	}
	if g.bySub[c.subject]--; g.bySub[c.subject] <= 0 {
		delete(g.bySub, c.subject)
	}
}

func (c *Conn) report(what string) {
	if c.opts.Transport != "" {
		c.gate.parts.Reporter.Connection(syschannel.Connection{Event: what, ID: c.ID, Sub: c.caller.Load().Subject, Transport: c.opts.Transport})
	}
}

// Context ends with the connection.
func (c *Conn) Context() context.Context { return c.ctx }

// Caller returns who the connection is, or an error if it has not said yet.
func (c *Conn) Caller() (*auth.Caller, error) {
	if caller := c.caller.Load(); caller != nil {
		return caller, nil
	}
	return nil, errNoAuth
}

// Authenticate gives the connection a token, or a fresh one, and checks each
// subscription against it. After an error the transport ends the connection.
func (c *Conn) Authenticate(token string) error {
	g := c.gate
	caller, err := g.Identify(c.ctx, token, false)
	if err != nil {
		return err
	}
	c.op.Lock()
	defer c.op.Unlock()
	before := c.caller.Load()
	g.mu.Lock()
	if err = errStopping; !c.closed {
		err = g.seat(c, caller)
	}
	g.mu.Unlock()
	if err != nil {
		return err
	}
	if before == nil {
		c.report("connect")
	}
	c.recheck(before, caller)
	return nil
}

// Allow counts a frame against the connection's rate. It ends a connection that goes on regardless.
func (c *Conn) Allow() error {
	if caller := c.caller.Load(); caller != nil && caller.Admin {
		return nil
	}
	most := c.gate.Limits.FramesPerSecond
	if c.frames == nil {
		c.frames = rate.NewLimiter(rate.Limit(most), most)
	}
	if c.frames.Tokens() >= float64(most)/2 {
		c.refused = 0
	}
	if c.frames.Allow() {
		return nil
	}
	err := pubsub.Errorf(pubsub.RateLimited, "a connection may send %d frames a second; slow down, or publish in batches over HTTP", most)
	if c.refused++; c.refused > max(most, 100) {
		c.End(CloseOverLimit, err)
	}
	return err
}

// Send queues a frame for the client. It never blocks.
func (c *Conn) Send(f frame.Fields, tag frame.Tag) {
	c.SendItem(frame.Item{Frame: f.Encode(), Tag: tag})
}

// SendItem is Send for a frame that is encoded.
func (c *Conn) SendItem(item frame.Item) { c.session.Send(item) }

// Throttle blocks while the client is far behind in reading its answers, and reports whether the connection is open.
func (c *Conn) Throttle() bool { return c.session.Throttle() }

// Hold keeps replay from starting until release is called, so that several subscriptions are fed in one order.
func (c *Conn) Hold() (release func()) { return c.session.Hold() }

// End tells the client why, and closes the connection. It never blocks.
func (c *Conn) End(code CloseCode, err error) {
	if code != CloseShutdown && code != CloseStalled {
		c.Send(frame.Fields{Type: frame.Error, Err: err}, "")
	}
	if c.shut() {
		c.transport.End(code, err.Error())
	}
}

// Close releases all that the connection holds. It never blocks, and may be called more than once.
func (c *Conn) Close() { c.shut() }

// shut reports whether the connection was still open.
func (c *Conn) shut() bool {
	g := c.gate
	g.mu.Lock()
	if c.closed {
		g.mu.Unlock()
		return false
	}
	c.closed = true
	g.unseat(c)
	delete(g.conns, c.ID)
	g.tasks.Add(1) // Before Drain can see that no connection is left.
	g.mu.Unlock()

	c.session.Close()
	c.cancel()
	if c.caller.Load() != nil {
		c.report("disconnect")
	}
	go func() {
		defer g.tasks.Done()
		c.op.Lock()
		defer c.op.Unlock()
		for _, s := range c.subscriptions() {
			c.drop(s)
		}
	}()
	return true
}
