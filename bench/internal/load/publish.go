package load

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Message returns a JSON object of the given size, with one [Sentinel].
func Message(size int) string {
	const start, end = `{"text":"` + string(Sentinel), `"}`
	return start + strings.Repeat("x", size-len(start)-len(end)) + end
}

// Request returns a POST, ready to be written.
func Request(addr netip.AddrPort, path, body string) []byte {
	return fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", path, addr, len(body), body)
}

// A Publisher is one HTTP connection, with one request under way at a time.
type Publisher struct {
	conn    net.Conn
	answers *bufio.Reader
}

// Publishers are connections that are made before the clock starts.
type Publishers []*Publisher

// Dial connects n publishers, which the caller must close.
func Dial(addr netip.AddrPort, n int) (all Publishers, err error) {
	for range n {
		conn, err := net.Dial("tcp", addr.String())
		if err != nil {
			all.Close()
			return nil, err
		}
		all = append(all, &Publisher{conn, bufio.NewReader(conn)})
	}
	return all, nil
}

// Close closes the connections.
func (all Publishers) Close() {
	for _, p := range all {
		p.conn.Close()
	}
}

// Send makes n requests, cycling through the given ones, and blocks until all are answered.
// The publishers run concurrently, and each waits for its answer before it sends again.
func (all Publishers) Send(ctx context.Context, n int, requests ...[]byte) error {
	defer context.AfterFunc(ctx, all.Close)()
	var (
		group errgroup.Group
		taken atomic.Int64
	)
	for _, p := range all {
		group.Go(func() error {
			if err := p.conn.SetDeadline(time.Now().Add(5 * stallTimeout)); err != nil {
				return err
			}
			for i := int(taken.Add(1)); i <= n; i = int(taken.Add(1)) {
				if _, err := p.conn.Write(requests[(i-1)%len(requests)]); err != nil {
					return err
				}
				if err := readAnswer(p.answers); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// readAnswer reads a response that has a Content-Length, and fails unless it is a success.
func readAnswer(r *bufio.Reader) error {
	line, err := r.ReadSlice('\n')
	if err != nil {
		return err
	}
	if !bytes.HasPrefix(line, []byte("HTTP/1.1 2")) {
		rest, _ := r.Peek(r.Buffered())
		return fmt.Errorf("a publish was refused: %.600q", string(line)+string(rest))
	}
	length := -1
	for len(line) > len("\r\n") {
		line, err = r.ReadSlice('\n')
		if err != nil {
			return err
		}
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			length, err = strconv.Atoi(string(bytes.TrimSpace(value)))
			if err != nil {
				return err
			}
		}
	}
	if length < 0 {
		return errors.New("the answer to a publish has no Content-Length")
	}
	_, err = r.Discard(length)
	return err
}
