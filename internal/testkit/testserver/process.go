// Package testserver starts real, throwaway servers on loopback for tests.
// A server that is not installed fails the test.
package testserver

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"os/exec"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

// waitTimeout bounds every wait. It is generous because a passing test never uses it up.
const waitTimeout = 90 * time.Second

// Needed skips a test that needs a server or the built binary if `go test -short`
// is running, as it is under `make check`. Every function that starts one calls it.
func Needed(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this needs a server or the built binary; `make test` runs it")
	}
}

// polling pauses for 1 ms at first, and for 64 ms at most.
var polling = backoff.Policy{Window: 2 * time.Millisecond, Doublings: 6, Slots: 1}

// Eventually polls until check returns nil, and fails the test with the last error if that
// never happens. It calls check on the caller's goroutine, so check may fail the test itself.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	// The test's own context would not do, because it has ended by the time that cleanups run.
	ctx, cancel := context.WithTimeout(context.Background(), waitTimeout)
	defer cancel()
	if err := polling.Until(ctx, check); err != nil {
		t.Fatalf("still failing after %v: %v", waitTimeout, err)
	}
}

// FreePort returns a loopback port that stays free for the test, also while its
// server is down. The port is below the range that outgoing connections use. A UDP
// socket of the same number reserves it against tests in other processes.
func FreePort(t testing.TB) int {
	t.Helper()
	const first, count = 10_000, 15_000
	for range 1000 {
		port := first + rand.IntN(count)
		address := net.JoinHostPort("127.0.0.1", strconv.Itoa(port))
		reservation, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = reservation.Close() })
		if l, err := net.Listen("tcp", address); err == nil && l.Close() == nil {
			return port
		}
	}
	t.Fatal("found no free port")
	return 0
}

// A Process is a child process, in a process group of its own, that ends with its test.
// Its methods may be called concurrently.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

// Start runs cmd and collects its output, the end of which is shown if the test fails.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.Stdout = p
	cmd.Stderr = p
	cmd.WaitDelay = time.Second
	if err := cmd.Start(); err != nil {
		t.Fatalf("start %s (`make test` installs what tests need): %v", cmd.Path, err)
	}
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // ExitCode reports the outcome.
	}()
	t.Cleanup(func() {
		p.Kill()
		if out := p.Output(); t.Failed() && out != "" {
			t.Logf("%s printed:\n%s", cmd.Path, out[max(0, len(out)-3000):])
		}
	})
	return p
}

// Write adds to the output.
func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

// Output returns all that the process has printed.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed once the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// ExitCode blocks until the process has ended, and returns its status.
func (p *Process) ExitCode() int {
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

// Signal sends sig to the process's group, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) {
	select {
	case <-p.done:
	default:
		_ = syscall.Kill(-p.PID(), sig) // It may have ended just now.
	}
}

// Kill ends the process with SIGKILL and waits for it.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}
