// Package proc starts servers on chosen cores, and reads what they use from Linux.
package proc

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// patience bounds the start and the stop of a process.
const patience = time.Minute

// A Process is a child, with the processes that it starts.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	log  string
}

// Start runs a command that came from [Cores.Command], in a process group of its own, with its output in a file in dir.
func Start(cmd *exec.Cmd, dir string) (*Process, error) {
	log, err := os.CreateTemp(dir, "*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr.Setpgid = log, log, true
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, done: make(chan struct{}), log: log.Name()}
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // Whoever needs it finds it gone, and shows its output.
	}()
	return p, nil
}

// Await polls until ready succeeds.
func (p *Process) Await(ctx context.Context, ready func() error) error {
	for deadline := time.Now().Add(patience); ; {
		err := ready()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-p.done:
			return fmt.Errorf("the server ended with %v", p.cmd.ProcessState)
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// Stop sends a signal, and waits for the process to end. If it takes too long, its group is killed.
func (p *Process) Stop(signal syscall.Signal) {
	_ = p.cmd.Process.Signal(signal) // It may have ended.
	select {
	case <-p.done:
	case <-time.After(patience):
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL)
		<-p.done
	}
}

// Output returns the end of what the process has printed.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.log) // It only adds to another error.
	return string(text[max(0, len(text)-2000):])
}

// FreeAddr returns an address on loopback that nothing listens on.
func FreeAddr() (netip.AddrPort, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer l.Close()
	return netip.ParseAddrPort(l.Addr().String())
}
