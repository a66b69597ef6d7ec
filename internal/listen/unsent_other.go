//go:build !(linux || darwin)

package listen

import "syscall"

func limitUnsent(string, string, syscall.RawConn) error { return nil }
