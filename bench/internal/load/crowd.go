package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxOpening bounds the clients that are not yet subscribed, to stay within a listen queue.
	maxOpening = 1000
	// stallTimeout is how long a crowd waits with no delivery before it fails the run.
	stallTimeout = time.Minute
)

// A Subscriber says how one client subscribes.
type Subscriber struct {
	Path  string
	Hello string // what the client sends after the upgrade, if anything
	Ready string // text in the answer that confirms the subscription; if empty, the upgrade confirms it
}

// A Crowd is a set of WebSocket clients on one epoll instance. They read only during Join,
// Await and AwaitEach, on the caller's goroutine. Only one goroutine may use a Crowd at a time.
type Crowd struct {
	// OnDelivery, if set, is called when a client has its nth message, from 0.
	OnDelivery func(n int)

	addr    netip.AddrPort
	epoll   int
	clients []*client
	ready   int // how many clients are subscribed
	total   int // how many deliveries there have been
	events  []unix.EpollEvent
	buf     []byte
}

type client struct {
	Subscriber
	fd              int
	upgraded, ready bool
	early           []byte // what it has read while it is not ready
	frames          deframer
	count           int
}

// NewCrowd returns a crowd with no clients, which the caller must close.
func NewCrowd(addr netip.AddrPort) (*Crowd, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1) // The crowd's thread blocks in the kernel, and must not hold the publishers up.
	return &Crowd{addr: addr, epoll: epoll, events: make([]unix.EpollEvent, 256), buf: make([]byte, 256<<10)}, nil
}

// Close resets the connections, which leaves no port waiting. It may be called more than once.
func (c *Crowd) Close() {
	if c.epoll < 0 {
		return
	}
	for _, cl := range c.clients {
		_ = unix.SetsockoptLinger(cl.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
		_ = unix.Close(cl.fd)
	}
	_ = unix.Close(c.epoll)
	c.epoll = -1
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) - 1)
}

// Join connects n clients as fast as the server takes them, and returns when all are subscribed.
func (c *Crowd) Join(ctx context.Context, n int, subscriber func(i int) Subscriber) error {
	for i := range n {
		if err := c.readUntil(ctx, func() bool { return len(c.clients)-c.ready < maxOpening }); err != nil {
			return err
		}
		if err := c.dial(subscriber(i)); err != nil {
			return fmt.Errorf("connect client %d: %w", i, err)
		}
	}
	return c.readUntil(ctx, func() bool { return c.ready == len(c.clients) })
}

// Await reads until there have been total deliveries since the crowd was made.
func (c *Crowd) Await(ctx context.Context, total int) error {
	if err := c.readUntil(ctx, func() bool { return c.total >= total }); err != nil {
		return fmt.Errorf("%d of %d deliveries came: %w", c.total, total, err)
	}
	return nil
}

// AwaitEach reads until each client has had n messages, and fails if any has had another number.
func (c *Crowd) AwaitEach(ctx context.Context, n int) error {
	if err := c.Await(ctx, n*len(c.clients)); err != nil {
		return err
	}
	for i, cl := range c.clients {
		if cl.count != n {
			return fmt.Errorf("client %d has had %d messages, and %d were sent to it", i, cl.count, n)
		}
	}
	return nil
}

func (c *Crowd) dial(s Subscriber) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	cl := &client{Subscriber: s, fd: fd}
	c.clients = append(c.clients, cl)
	if err := unix.Connect(fd, &unix.SockaddrInet4{Addr: c.addr.Addr().As4(), Port: int(c.addr.Port())}); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return err
	}
	err = cl.write(fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n", s.Path, c.addr))
	if err != nil {
		return err
	}
	return unix.EpollCtl(c.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(len(c.clients) - 1)})
}

// write waits only if the connection is not yet made, which on loopback is rare.
func (cl *client) write(data []byte) error {
	for deadline := time.Now().Add(stallTimeout); len(data) > 0; {
		switch n, err := unix.Write(cl.fd, data); {
		case err == nil:
			data = data[n:]
		case errors.Is(err, unix.EAGAIN) && time.Now().Before(deadline):
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(cl.fd), Events: unix.POLLOUT}}, 1000) // The next write reports any error.
		default:
			return err
		}
	}
	return nil
}

func (c *Crowd) readUntil(ctx context.Context, done func() bool) error {
	progress := -1
	var deadline time.Time
	for !done() {
		if now := time.Now(); c.total+c.ready != progress {
			progress = c.total + c.ready
			deadline = now.Add(stallTimeout)
		} else if now.After(deadline) {
			return fmt.Errorf("nothing more came for %v; %d of %d clients are subscribed%s", stallTimeout, c.ready, len(c.clients), c.lastAnswer())
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		n, err := unix.EpollWait(c.epoll, c.events, 100)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		for _, e := range c.events[:max(n, 0)] {
			if err := c.read(c.clients[e.Fd]); err != nil {
				return fmt.Errorf("client %d: %w", e.Fd, err)
			}
		}
	}
	return nil
}

func (c *Crowd) lastAnswer() string {
	for _, cl := range c.clients {
		if !cl.ready {
			return fmt.Sprintf(", and one was told %.500q", cl.early)
		}
	}
	return ""
}

func (c *Crowd) read(cl *client) error {
	n, err := unix.Read(cl.fd, c.buf)
	switch {
	case err != nil:
		return err
	case n == 0:
		return io.ErrUnexpectedEOF
	}
	data := c.buf[:n]
	if !cl.upgraded {
		data, err = c.upgrade(cl, data)
		if err != nil {
			return err
		}
	}
	before := cl.count
	for len(data) > 0 {
		var payload []byte
		payload, data, err = cl.frames.next(data)
		if err != nil {
			return fmt.Errorf("%w: %.130q", err, data)
		}
		if len(payload) == 0 {
			continue
		}
		cl.count += bytes.Count(payload, []byte{Sentinel})
		if !cl.ready {
			cl.early = append(cl.early, payload...)
			c.confirm(cl)
		}
	}
	c.total += cl.count - before
	for n := before; c.OnDelivery != nil && n < cl.count; n++ {
		c.OnDelivery(n)
	}
	return nil
}

// upgrade reads the answer to the handshake, and returns what follows it.
func (c *Crowd) upgrade(cl *client, data []byte) ([]byte, error) {
	cl.early = append(cl.early, data...)
	head, rest, whole := bytes.Cut(cl.early, []byte("\r\n\r\n"))
	if !whole {
		return nil, nil
	}
	if !bytes.HasPrefix(head, []byte("HTTP/1.1 101")) {
		return nil, fmt.Errorf("the upgrade was refused: %.500q", cl.early)
	}
	cl.upgraded = true
	cl.early = nil
	c.confirm(cl)
	if cl.Hello == "" {
		return rest, nil
	}
	return rest, cl.write(textFrame(cl.Hello))
}

// confirm counts a client as subscribed if it has read its Ready text.
func (c *Crowd) confirm(cl *client) {
	if bytes.Contains(cl.early, []byte(cl.Ready)) {
		cl.ready = true
		cl.early = nil
		c.ready++
		// After the handshake's back and forth Linux delays acknowledgements, which
		// would hold up the first messages of a server that leaves Nagle's algorithm on.
		_ = unix.SetsockoptInt(cl.fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1)
	}
}
