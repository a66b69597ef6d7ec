//go:build !(linux || darwin || freebsd)

package natsstore

func freeSpace(string) (bytes uint64, known bool) { return 0, false }
