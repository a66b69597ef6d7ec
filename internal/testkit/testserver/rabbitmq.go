package testserver

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// RabbitMQ is a node with a directory, a port mapper and ports of its own.
// It takes seconds to start, so share one among subtests.
type RabbitMQ struct {
	t       testing.TB
	port    int
	dir     string
	env     []string
	process *Process
}

// StartRabbitMQ starts a node with further lines of rabbitmq.conf.
func StartRabbitMQ(t testing.TB, config ...string) *RabbitMQ {
	t.Helper()
	Needed(t)
	r := &RabbitMQ{t: t, port: FreePort(t), dir: t.TempDir()}
	write := func(name, text string) string {
		path := filepath.Join(r.dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}

	// Left to itself, Erlang would start a port mapper that outlives the test.
	epmd := strconv.Itoa(FreePort(t))
	Start(t, exec.Command("epmd", "-address", "127.0.0.1", "-port", epmd))
	Eventually(t, func() error {
		c, err := net.Dial("tcp", "127.0.0.1:"+epmd)
		if err != nil {
			return err
		}
		return c.Close()
	})

	const erlang = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"
	r.env = []string{
		"PATH=" + os.Getenv("PATH"),
		"HOME=" + r.dir, // for the Erlang cookie
		"LANG=C.UTF-8",
		"ERL_EPMD_PORT=" + epmd,
		"ERL_EPMD_ADDRESS=127.0.0.1",
		"RABBITMQ_NODENAME=rabbit@localhost",
		"RABBITMQ_DIST_PORT=" + strconv.Itoa(FreePort(t)),
		"RABBITMQ_CTL_DIST_PORT_MIN=0",
		"RABBITMQ_CTL_DIST_PORT_MAX=0",
		"RABBITMQ_CTL_ERL_ARGS=" + erlang,
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=" + erlang,
		"RABBITMQ_SCHEDULER_BIND_TYPE=u",
		"RABBITMQ_MNESIA_BASE=" + filepath.Join(r.dir, "data"),
		"RABBITMQ_LOG_BASE=" + r.dir,
		"RABBITMQ_LOGS=-",
		"RABBITMQ_CONF_ENV_FILE=" + write("rabbitmq-env.conf", ""),
		"RABBITMQ_ENABLED_PLUGINS_FILE=" + write("enabled_plugins", "[].\n"),
		"RABBITMQ_ADVANCED_CONFIG_FILE=" + write("advanced.config", "[].\n"),
		"RABBITMQ_CONFIG_FILE=" + write("rabbitmq.conf",
			fmt.Sprintf("listeners.tcp.default = %s\n%s\n", r.Addr(), strings.Join(config, "\n"))),
	}
	r.Start()
	return r
}

// Addr returns the node's host:port for AMQP.
func (r *RabbitMQ) Addr() string { return fmt.Sprintf("127.0.0.1:%d", r.port) }

// URL returns the node's URL, as the guest user.
func (r *RabbitMQ) URL() string { return "amqp://guest:guest@" + r.Addr() + "/" }

// Kill ends the node with SIGKILL.
func (r *RabbitMQ) Kill() { r.process.Kill() }

// Start starts a killed node again, on the same port and with the same data. It blocks until the node is ready.
func (r *RabbitMQ) Start() {
	r.t.Helper()
	cmd := r.command("rabbitmq-server")
	// With this variable, the start script becomes the node instead of forking it, so Kill waits for the node itself.
	cmd.Env = append(cmd.Env, "RUNNING_UNDER_SYSTEMD=true")
	r.process = Start(r.t, cmd)
	awaitOutput(r.t, r.process, "Server startup complete")
}

// Ctl runs rabbitmqctl and returns what it printed.
func (r *RabbitMQ) Ctl(t testing.TB, args ...string) string {
	t.Helper()
	out, err := r.command("rabbitmqctl", append([]string{"--silent"}, args...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("rabbitmqctl %q: %v\n%s", args, err, out)
	}
	return string(out)
}

func (r *RabbitMQ) command(name string, args ...string) *exec.Cmd {
	// Debian's commands on the PATH are wrappers that insist on the system's node and user.
	if path, err := exec.LookPath("/usr/lib/rabbitmq/bin/" + name); err == nil {
		name = path
	}
	cmd := exec.Command(name, args...)
	cmd.Dir = r.dir
	cmd.Env = r.env
	return cmd
}
