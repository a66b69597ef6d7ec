package testserver

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Redis is a Redis server or Sentinel that stores nothing.
type Redis struct {
	t       testing.TB
	port    int
	args    []string
	ready   string // what it prints once it listens
	process *Process
}

// StartRedis starts a server with further lines of redis.conf, such as "requirepass secret".
func StartRedis(t testing.TB, config ...string) *Redis {
	t.Helper()
	return startRedis(t, "Ready to accept connections", config)
}

// StartSentinel starts a Sentinel that watches master under the given name and can start a failover alone.
func StartSentinel(t testing.TB, name string, master *Redis, config ...string) *Redis {
	t.Helper()
	monitor := fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d 1", name, master.port)
	return startRedis(t, "+monitor", append([]string{monitor}, config...), "--sentinel")
}

func startRedis(t testing.TB, ready string, config []string, flags ...string) *Redis {
	t.Helper()
	Needed(t)
	dir := t.TempDir()
	file := filepath.Join(dir, "redis.conf")
	r := &Redis{t: t, port: FreePort(t), args: append([]string{file}, flags...), ready: ready}
	text := fmt.Sprintf("bind 127.0.0.1\nport %d\ndir %q\nsave \"\"\n%s\n", r.port, dir, strings.Join(config, "\n"))
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	r.Start()
	return r
}

// Addr returns the server's host:port.
func (r *Redis) Addr() string { return fmt.Sprintf("127.0.0.1:%d", r.port) }

// URL returns the server's URL, without credentials.
func (r *Redis) URL() string { return "redis://" + r.Addr() }

// Kill ends the server with SIGKILL.
func (r *Redis) Kill() { r.process.Kill() }

// Start starts a killed server again, on the same port. It blocks until the server is ready.
func (r *Redis) Start() {
	r.t.Helper()
	r.process = Start(r.t, exec.Command("redis-server", r.args...))
	awaitOutput(r.t, r.process, r.ready)
}

// awaitOutput waits until p has printed text, and fails the test at once if p ends first.
func awaitOutput(t testing.TB, p *Process, text string) {
	t.Helper()
	Eventually(t, func() error {
		select {
		case <-p.Done():
			t.Fatalf("%s ended while starting", p.cmd.Path)
		default:
		}
		if !strings.Contains(p.Output(), text) {
			return errors.New(p.cmd.Path + " has not printed " + text)
		}
		return nil
	})
}
