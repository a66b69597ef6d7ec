package redis

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

const (
	sentinelTimeout = 2 * time.Second  // for each Sentinel, so that a silent one leaves time for the next
	sentinelRecheck = 10 * time.Second // how long a Sentinel's answer is relied on
)

// sentinelRetry always pauses for one second.
var sentinelRetry = backoff.Policy{Least: time.Second, Slots: 1}

var errUnknownMaster = errors.New("no master has that name")

// findMaster returns the master's address according to the first Sentinel that knows it.
func (s *server) findMaster(ctx context.Context) (master, sentinel string, err error) {
	for _, sentinel := range s.addrs {
		master, failure := s.ask(ctx, sentinel)
		if failure == nil {
			return master, sentinel, nil
		}
		err = errors.Join(err, failure)
	}
	return "", "", err
}

func (s *server) ask(ctx context.Context, sentinel string) (master string, err error) {
	ctx, cancel := context.WithTimeout(ctx, sentinelTimeout)
	defer cancel()
	c, err := s.open(ctx, sentinel, s.sentinelLogin)
	if err != nil {
		return "", err
	}
	defer c.close()
	var reply []string
	err = c.do(ctx, func(ctx context.Context) (err error) {
		reply, err = c.client.Do(ctx, "sentinel", "get-master-addr-by-name", s.master).StringSlice()
		return err
	})
	if errors.Is(err, goredis.Nil) || (err == nil && len(reply) != 2) {
		err = errUnknownMaster
	}
	if err != nil {
		return "", fmt.Errorf("ask Sentinel %s for %q: %w", sentinel, s.master, err)
	}
	return net.JoinHostPort(reply[0], reply[1]), nil
}

// dialMaster connects to the master for commands, and checks that the server is not a replica.
func (s *server) dialMaster(ctx context.Context) (*conn, error) {
	addr, _, err := s.findMaster(ctx)
	if err != nil {
		return nil, err
	}
	c, err := s.open(ctx, addr, s.login)
	if err != nil {
		return nil, err
	}
	if err := c.requireMaster(ctx); err != nil {
		c.close()
		return nil, fmt.Errorf("connect to %s: %w", addr, err)
	}
	return c, nil
}

var errReplica = errors.New("the server is a replica")

// requireMaster fails on a replica. If the user may not run ROLE, the server is assumed to be a master.
func (c *conn) requireMaster(ctx context.Context) error {
	return c.do(ctx, func(ctx context.Context) error {
		role, err := c.client.Do(ctx, "role").Slice()
		switch {
		case isDenied(err), goredis.HasErrorPrefix(err, "unknown command"):
			return nil
		case len(role) > 0 && role[0] == "slave":
			return errReplica
		}
		return err
	})
}

// awaitFailover returns an error once the master is no longer at addr, or ctx has ended.
// A former master may keep its connections open, so the listener would otherwise notice nothing.
// Unreachable Sentinels are only retried, because they are no reason to leave a master that answers.
func (s *server) awaitFailover(ctx context.Context, addr string) error {
	for range sentinelRetry.Attempts(ctx) {
		if master, moved := s.watchMaster(ctx, addr); moved {
			return fmt.Errorf("failover: Sentinel moved %q from %s to %s", s.master, addr, master)
		}
	}
	return ctx.Err()
}

// watchMaster returns the master's new address if it moves away from addr. It reports false
// when the Sentinels cannot be reached, or have announced nothing for sentinelRecheck.
func (s *server) watchMaster(ctx context.Context, addr string) (newAddr string, moved bool) {
	for {
		master, sentinel, err := s.findMaster(ctx)
		if err != nil {
			return "", false
		}
		if master != addr {
			return master, true
		}
		if !s.awaitSwitch(ctx, sentinel, addr) {
			return "", false
		}
	}
}

// awaitSwitch reports whether the Sentinel announces a new master within sentinelRecheck.
func (s *server) awaitSwitch(ctx context.Context, sentinel, addr string) bool {
	ctx, cancel := context.WithTimeout(ctx, sentinelRecheck)
	defer cancel()
	c, err := s.open(ctx, sentinel, s.sentinelLogin)
	if err != nil {
		return false
	}
	defer c.close()
	err = c.do(ctx, func(unbounded context.Context) error {
		news := c.client.Subscribe(unbounded, "+switch-master")
		defer news.Close()
		if _, err := news.Receive(unbounded); err != nil {
			return err
		}
		// The switch may have come just before the subscription.
		if master, err := s.ask(ctx, sentinel); err != nil || master != addr {
			return err
		}
		_, err := news.ReceiveMessage(unbounded)
		return err
	})
	return err == nil
}
