//go:build !(linux || darwin)

package httpserver

import "syscall"

func limitUnsent(string, string, syscall.RawConn) error { return nil }
