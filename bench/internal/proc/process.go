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

// waitTimeout bounds the start and the stop of a process.
const waitTimeout = time.Minute

// A Process is a child, with the processes that it starts.
type Process struct {
	cmd        *exec.Cmd
	done       chan struct{}
	outputPath string
}

// Start runs a command that came from [Cores.Command], in a process group of its own, with its output in a file in dir.
func Start(cmd *exec.Cmd, dir string) (*Process, error) {
	output, err := os.CreateTemp(dir, "*.log")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd.Stdout = output
	cmd.Stderr = output
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, done: make(chan struct{}), outputPath: output.Name()}
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // An early end fails the trial, which then shows the process's output.
	}()
	return p, nil
}

// Await polls until ready succeeds. It fails if the process or ctx ends first, or after a minute.
func (p *Process) Await(ctx context.Context, ready func() error) error {
	for deadline := time.Now().Add(waitTimeout); ; {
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

// Stop sends sig, and waits for the process to end. After a minute it kills the whole group.
func (p *Process) Stop(sig syscall.Signal) {
	_ = p.cmd.Process.Signal(sig) // It may have ended.
	select {
	case <-p.done:
	case <-time.After(waitTimeout):
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL)
		<-p.done
	}
}

// Output returns the end of what the process has printed.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.outputPath) // The output only adds detail to another error.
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
