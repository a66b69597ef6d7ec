package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// members returns the processes of the group, such as nginx's master and worker.
func (p *Process) members() ([]int, error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if group, err := unix.Getpgid(pid); err == nil && group == p.cmd.Process.Pid {
				pids = append(pids, pid)
			}
		}
	}
	if len(pids) == 0 {
		return nil, errors.New("the server has ended")
	}
	return pids, nil
}

// CPU returns the time that the group has run for, in the kernel too.
func (p *Process) CPU() (total time.Duration, err error) {
	pids, err := p.members()
	for _, pid := range pids {
		used, failed := CPU(pid)
		total += used
		err = errors.Join(err, failed)
	}
	return total, err
}

// CPU returns the time that a process's threads have run for, ended ones included. It is
// the scheduler's count of nanoseconds, which /proc/PID/stat rounds to hundredths of a second.
func CPU(pid int) (time.Duration, error) {
	const scheduler = 2
	var used unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|scheduler), &used) // This is how clock_getcpuclockid(3) builds the id.
	return time.Duration(used.Nano()), err
}

// Resident returns the group's resident memory in bytes.
func (p *Process) Resident() (int64, error) { return p.memory("VmRSS") }

// Peak returns the most that Resident has been.
func (p *Process) Peak() (int64, error) { return p.memory("VmHWM") }

func (p *Process) memory(field string) (total int64, err error) {
	pids, err := p.members()
	for _, pid := range pids {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if err != nil {
			return 0, err
		}
		var kibibytes int64
		_, rest, _ := strings.Cut(string(status), "\n"+field+":")
		if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
			return 0, fmt.Errorf("read %s: %w", field, err)
		}
		total += kibibytes << 10
	}
	return total, err
}

// AwaitIdle waits until the group is nearly idle, so that earlier work is not charged to what follows.
func (p *Process) AwaitIdle(ctx context.Context) error {
	const window = 100 * time.Millisecond
	before := -window
	for range waitTimeout / window {
		used, err := p.CPU()
		if err != nil || used-before < window/25 {
			return err
		}
		before = used
		select {
		case <-time.After(window):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return fmt.Errorf("the server is still busy after %v with no load", waitTimeout)
}
