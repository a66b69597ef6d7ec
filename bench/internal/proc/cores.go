package proc

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Cores lists CPUs by their numbers.
type Cores []int

// Allowed returns the cores that this process may run on.
func Allowed() (Cores, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, err
	}
	var cores Cores
	for core := 0; len(cores) < set.Count(); core++ {
		if set.IsSet(core) {
			cores = append(cores, core)
		}
	}
	return cores, nil
}

// Command returns a command that runs on the cores, with none of the user's settings for a server or for Go's runtime.
func (c Cores) Command(name string, args ...string) *exec.Cmd {
	list := make([]string, len(c))
	for i, core := range c {
		list[i] = strconv.Itoa(core)
	}
	cmd := exec.Command("taskset", slices.Concat([]string{"-c", strings.Join(list, ","), name}, args)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH") + ":/usr/sbin", "LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	return cmd
}

// Move moves this process to the cores.
func (c Cores) Move() error {
	var set unix.CPUSet
	for _, core := range c {
		set.Set(core)
	}
	runtime.GOMAXPROCS(len(c))
	for range 2 { // The second pass finds a thread that was started during the first.
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name()) // Each is named by its id.
			if err := unix.SchedSetaffinity(id, &set); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
		}
	}
	return nil
}
