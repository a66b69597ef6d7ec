//go:build linux || darwin

package httpserver

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitUnsent keeps the kernel from queueing megabytes for a client that does not
// read. The log holds its events anyway, and a slow reader's progress then shows
// in small steps, so that it is not taken for stalled. Connections inherit the option.
func limitUnsent(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 128<<10) // Without it, all still works.
	})
}
