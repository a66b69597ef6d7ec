package main

import (
	_ "embed"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
	"github.com/ratatosk-gateway/ratatosk/bench/internal/proc"
)

// The servers.
const (
	gateway         = "gateway"
	centrifuge      = "centrifuge"
	centrifugeDelay = "centrifuge-5ms"
	nats            = "nats"
	nchan           = "nchan"
)

var (
	everyone = []string{gateway, centrifuge, centrifugeDelay, nats, nchan}
	alone    = []string{gateway}
)

//go:embed peers/nchan.conf
var nchanConf string

// A server is a running gateway or peer.
type server struct {
	*proc.Process
	name, dir     string
	http, sockets netip.AddrPort
	profiler      netip.AddrPort // only under -profile
}

// start starts the trial's server afresh, with further arguments.
func (t *trial) start(args ...string) (*server, error) {
	dir, err := t.tempDir(t.dir)
	if err != nil {
		return nil, err
	}
	return t.startIn(dir, args...)
}

// startIn starts the trial's server on a directory, and waits until it listens.
func (t *trial) startIn(dir string, args ...string) (s *server, err error) {
	s = &server{name: t.server, dir: dir}
	s.http, err = proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	s.sockets = s.http
	cmd, err := t.command(s)
	if err != nil {
		return nil, err
	}
	cmd.Args = append(cmd.Args, args...)
	s.Process, err = proc.Start(cmd, dir)
	if err != nil {
		return nil, err
	}
	t.processes = append(t.processes, s.Process)
	t.atClose(s.stop)
	return s, s.Await(t.ctx, func() error {
		conn, err := net.Dial("tcp", s.http.String())
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (s *server) stop() { s.Stop(syscall.SIGTERM) }

// command returns the command that runs s, and picks any further addresses that s needs.
func (t *trial) command(s *server) (_ *exec.Cmd, err error) {
	command := t.serverCores.Command
	listen := s.http.String()
	switch s.name {
	case centrifuge:
		return command(t.binaries[centrifuge], "-listen", listen), nil
	case centrifugeDelay:
		return command(t.binaries[centrifuge], "-listen", listen, "-write-delay", "5ms"), nil
	case nats:
		s.sockets, err = proc.FreeAddr()
		return command(t.binaries[nats], "-listen", listen, "-websocket-port", strconv.Itoa(int(s.sockets.Port()))), err
	case nchan:
		var files syscall.Rlimit
		conf := filepath.Join(s.dir, "nginx.conf")
		err = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)
		err = errors.Join(err, os.WriteFile(conf, fmt.Appendf(nil, nchanConf, listen, min(files.Max, uint64(t.scaled(15_000)+1000))), 0o600))
		return command("nginx", "-e", "stderr", "-p", s.dir, "-c", conf), err
	}
	cmd := command(t.binaries[gateway], "--listen", listen, "--data", filepath.Join(s.dir, "data"))
	if t.profile != "" {
		s.profiler, err = proc.FreeAddr()
		cmd.Env = append(cmd.Env, "BENCH_PROFILER="+s.profiler.String())
	}
	return cmd, err
}

func channelName(i int) string { return "c" + strconv.Itoa(i) }

// subscriber returns how a client subscribes to a numbered channel, in the server's own protocol.
func (s *server) subscriber(channel int) load.Subscriber {
	name := channelName(channel)
	switch s.name {
	case centrifuge, centrifugeDelay:
		return load.Subscriber{Path: "/ws", Hello: `{"id":1,"connect":{}}` + "\n" + `{"id":2,"subscribe":{"channel":"` + name + `"}}`, Ready: `"subscribe":`}
	case nats:
		return load.Subscriber{Path: "/", Hello: `CONNECT {"verbose":false}` + "\r\nSUB " + name + " 1\r\nPING\r\n", Ready: "PONG"}
	case nchan:
		return load.Subscriber{Path: "/sub/" + name}
	}
	return subscription(name, "")
}

// subscription returns how a client subscribes to the gateway. The options are JSON members, each after a comma.
func subscription(channel, options string) load.Subscriber {
	return load.Subscriber{Path: "/v1/ws", Hello: `{"type":"subscribe","channel":"` + channel + `"` + options + `}`, Ready: "Y_CONNECTED"}
}

// requests returns a publish for each of the first n numbered channels.
func (s *server) requests(n int) [][]byte {
	all := make([][]byte, n)
	for i := range all {
		path := "/pub/" + channelName(i)
		if s.name == gateway {
			path = messagesPath(channelName(i))
		}
		all[i] = load.Request(s.http, path, message)
	}
	return all
}
