//go:build !linux

package ws

import "net"

// A directWriter takes nothing here, so every write goes through a goroutine that may block.
type directWriter struct{}

func (*directWriter) attach(net.Conn)  {}
func (*directWriter) write([]byte) int { return 0 }
