// Package integration tests the built binary against real servers, as its users would use it.
package integration
