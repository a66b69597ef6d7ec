package ws

import (
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A directWriter writes what a socket takes without waiting. Its user serialises calls.
type directWriter struct {
	raw  syscall.RawConn // nil if the connection has no socket of its own
	call func(fd uintptr)
	buf  []byte
	n    int
}

func (d *directWriter) attach(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		d.raw, _ = tcp.SyscallConn()
		d.call = d.send // Made once, since a closure for each write would be most of its garbage.
	}
}

// write returns the number of bytes taken. An error shows when the rest is written the usual way.
func (d *directWriter) write(p []byte) int {
	if d.raw == nil || len(p) == 0 {
		return 0
	}
	d.buf, d.n = p, 0
	_ = d.raw.Control(d.call)
	d.buf = nil
	return d.n
}

// send bypasses the scheduler's bookkeeping for system calls, as this one cannot block.
func (d *directWriter) send(fd uintptr) {
	n, _, errno := syscall.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&d.buf[0])), uintptr(len(d.buf)), syscall.MSG_DONTWAIT|syscall.MSG_NOSIGNAL, 0, 0)
	if errno == 0 {
		d.n = int(n)
	}
}
