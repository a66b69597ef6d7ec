package ws

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"

	"github.com/coder/websocket"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/service"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A socket is an accepted WebSocket. The library does the handshake, the reading
// and the control frames. Data frames go straight to the wire: the library would
// make one system call for each.
type socket struct {
	wire   wire
	ws     *websocket.Conn
	unread *bufio.Reader // the library's; only the reader looks at it
}

// An idle connection keeps its buffers, so they are small. Larger reads bypass them.
const (
	readBuffer  = 128
	writeBuffer = 128 // A control frame is at most 127 bytes, and so reaches the wire in one piece.
)

// accept upgrades a request, whose origin has been checked, into s. After an error it has answered.
func (srv *Server) accept(s *socket, w http.ResponseWriter, r *http.Request, subprotocols ...string) (err error) {
	s.wire.server = srv
	s.ws, err = websocket.Accept(hijacker{w, s}, r, &websocket.AcceptOptions{InsecureSkipVerify: true, Subprotocols: subprotocols})
	if err != nil {
		return err
	}
	s.ws.SetReadLimit(-1) // See read.
	if !srv.track(&s.wire) {
		s.wire.abort()
		return net.ErrClosed
	}
	return nil
}

// hijacker hands the library the wire and small buffers, so that net/http's own are freed.
type hijacker struct {
	http.ResponseWriter
	*socket
}

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, large, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	h.wire.attach(conn)
	if n := large.Reader.Buffered(); n > 0 {
		early, _ := large.Peek(n)
		h.wire.early = bytes.Clone(early)
	}
	h.unread = bufio.NewReaderSize(&h.wire, readBuffer)
	return &h.wire, bufio.NewReadWriter(h.unread, bufio.NewWriterSize(&h.wire, writeBuffer)), nil
}

var (
	errBinary   = &pubsub.Error{Code: pubsub.BadRequest, Message: "frames are JSON in text messages, and this message is binary"}
	errTooLarge = errors.New("message too large")
)

// read returns the next message. It stops reading one that is longer than limit.
func (s *socket) read(limit int) ([]byte, error) {
	kind, r, err := s.ws.Reader(context.Background())
	if err != nil {
		return nil, err
	}
	message, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	switch {
	case err != nil:
		return nil, err
	case len(message) > limit:
		return nil, errTooLarge
	case kind != websocket.MessageText:
		return nil, errBinary
	}
	return message, nil
}

// next passes one message, or what is wrong with it, to handle. It reports whether the connection goes on.
func (s *socket) next(conn *service.Conn, handle func([]byte, error)) bool {
	limits := &s.wire.server.service.Limits
	switch message, err := s.read(limits.FrameSize()); {
	case err == nil || errors.Is(err, errBinary):
		handle(message, err)
		return conn.Throttle() // If the service has ended it, End reads the client's close frame.
	case errors.Is(err, errTooLarge):
		conn.End(service.CloseTooLarge, pubsub.Errorf(pubsub.TooLarge, "a message may have %d bytes, and this frame has far more", limits.MessageSize))
	default:
		conn.Close()
		_ = s.ws.CloseNow() // It fails if it is being closed already.
	}
	return false
}

// scratch holds buffers in which frames are laid out for one write.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

// send writes the frames that lay appends, and reports whether they are all on their way.
func (s *socket) send(lay func([]byte) []byte) (done bool) {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	*buf = lay((*buf)[:0])
	return s.wire.offer(*buf)
}

// WriteMore implements [service.Transport].
func (s *socket) WriteMore() (done bool, err error) { return s.wire.WriteMore() }

// End implements [service.Transport].
func (s *socket) End(code service.CloseCode, reason string) {
	const maxReason = 123
	reason = strings.ToValidUTF8(reason[:min(len(reason), maxReason)], "")
	s.wire.server.spawn(func() {
		_ = s.ws.Close(websocket.StatusCode(code), reason) // It closes the wire whether or not the client answers.
	})
}
