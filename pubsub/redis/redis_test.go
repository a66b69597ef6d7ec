package redis

import (
	"fmt"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	bt "github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver/brokertest"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/adaptertest"
	"github.com/ratatosk-gateway/ratatosk/pubsub/internal/probe"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, url string) pubsub.Adapter {
	t.Helper()
	return bt.Open(t, New, Config{URL: url})
}

func client(t *testing.T, server *testserver.Redis, password string) *goredis.Client {
	c := goredis.NewClient(&goredis.Options{Addr: server.Addr(), Password: password, Protocol: 2})
	t.Cleanup(func() { c.Close() })
	return c
}

func TestSuite(t *testing.T) {
	server := testserver.StartRedis(t)
	adaptertest.Run(t, adaptertest.Harness{
		Addr:     server.Addr(),
		New:      func(addr string) (pubsub.Adapter, error) { return New(Config{URL: "redis://" + addr}) },
		Kill:     server.Kill,
		Restart:  server.Start,
		Patterns: []string{"pets.*", "*.cat", "pets.?at", "pets.[bc]at"},
	})
}

func TestPassword(t *testing.T) {
	server := testserver.StartRedis(t, "requirepass secret@/")
	a := open(t, "redis://:secret%40%2F@"+server.Addr()+"/3")
	bt.Connect(t, a, "x").Echo(a, "x")
	bt.Diagnosed(t, a, pubsub.OK, "came back")

	for login, reply := range map[string]string{"": "NOAUTH", ":secret2@": "WRONGPASS"} {
		a := open(t, "redis://"+login+server.Addr())
		_, err := a.Connect(bt.Context(t), probe.New())
		bt.Refused(t, err, pubsub.Unavailable, reply)
		bt.Refused(t, bt.Publish(t, a, "x", ""), pubsub.Unavailable, reply)
		bt.Diagnosed(t, a, pubsub.Failure, "right user and password")
	}
}

func TestACLRefusesOneChannel(t *testing.T) {
	server := testserver.StartRedis(t, "user gw on >secret resetchannels &open.* +@pubsub")
	a := open(t, "redis://gw:secret@"+server.Addr())
	s := bt.Connect(t, a, "open.a")
	bt.Refused(t, s.Listen(bt.Context(t), "shut", ""), pubsub.Forbidden, "+subscribe")
	bt.Refused(t, s.Listen(bt.Context(t), "open.a*", ""), pubsub.Forbidden, "+psubscribe")
	bt.Refused(t, bt.Publish(t, a, "shut", ""), pubsub.Forbidden, "+publish")
	bt.Must(t, s.Ping(bt.Context(t))) // The user may not PING either.
	s.Echo(a, "open.a")
	bt.Diagnosed(t, a, pubsub.Warning, `ACL SETUSER "gw"`)
}

func TestTLS(t *testing.T) {
	cert, key := testserver.Certificate(t)
	port := testserver.FreePort(t)
	testserver.StartRedis(t, fmt.Sprint("tls-port ", port), "tls-cert-file "+cert, "tls-key-file "+key, "tls-ca-cert-file "+cert)
	url := fmt.Sprintf("rediss://127.0.0.1:%d?certfile=%s&keyfile=%s", port, cert, key)
	a := open(t, url+"&cacertfile="+cert)
	bt.Connect(t, a, "x").Echo(a, "x")
	bt.Diagnosed(t, open(t, url), pubsub.Failure, "cacertfile")
}

func TestOverrunIsReported(t *testing.T) {
	server := testserver.StartRedis(t, "client-output-buffer-limit pubsub 256kb 0 0")
	a := open(t, server.URL())
	s := bt.Connect(t, a, "x")
	bt.Must(t, bt.Publish(t, a, "x", strings.Repeat("x", 1<<20)))
	bt.Refused(t, s.ExpectLost(""), pubsub.Unavailable, "ended")
	if s.Ping(bt.Context(t)) == nil {
		t.Error("the listener reconnected by itself")
	}
	if n := client(t, server, "").PubSubNumSub(t.Context(), "x").Val()["x"]; n != 0 {
		t.Errorf("%d subscribers are left", n)
	}
}

func TestPublisherConnections(t *testing.T) {
	server := testserver.StartRedis(t, "maxclients 2")
	a := bt.Open(t, New, Config{URL: server.URL(), PublisherConnections: 2})
	results := make(chan error)
	for range 50 {
		go func() { results <- bt.Publish(t, a, "x", "") }()
	}
	for range 50 {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
}

func TestCheckNamesAnAbsentServer(t *testing.T) {
	bt.Diagnosed(t, open(t, fmt.Sprint("redis://:secret@127.0.0.1:", testserver.FreePort(t))), pubsub.Failure, "host and port")
}

func TestSentinelFailover(t *testing.T) {
	master := testserver.StartRedis(t, "requirepass secret", "masterauth secret", "repl-diskless-sync-delay 0")
	replica := testserver.StartRedis(t, "requirepass secret", "masterauth secret", "replicaof "+strings.Replace(master.Addr(), ":", " ", 1))
	testserver.Eventually(t, func() error {
		if info := client(t, master, "secret").Info(t.Context(), "replication").Val(); !strings.Contains(info, "state=online") {
			return fmt.Errorf("no replica yet: %s", info)
		}
		return nil
	})
	bt.Diagnosed(t, open(t, "redis://:secret@"+replica.Addr()), pubsub.Warning, "replica")

	sentinel := testserver.StartSentinel(t, "main", master, "sentinel auth-pass main secret", "requirepass secret2")
	hosts := fmt.Sprintf("redis+sentinel://:secret@127.0.0.1:%d,%s", testserver.FreePort(t), sentinel.Addr())
	bt.Diagnosed(t, open(t, hosts+"/other?sentinel_password=secret2"), pubsub.Failure, "SENTINEL MASTERS")
	bt.Diagnosed(t, open(t, hosts+"/main"), pubsub.Failure, "sentinel_password")
	a := open(t, hosts+"/main?sentinel_password=secret2")
	bt.Diagnosed(t, a, pubsub.Warning, "refused") // the first Sentinel
	s := bt.Connect(t, a, "x")
	s.Echo(a, "x")

	// The old master stays up, so only Sentinel's word shows the change.
	admin := client(t, sentinel, "secret2")
	testserver.Eventually(t, func() error { return admin.Do(t.Context(), "sentinel", "failover", "main").Err() })
	bt.Refused(t, s.ExpectLost(""), pubsub.Unavailable, "failover")
	master.Kill()
	bt.Connect(t, a, "x").Echo(a, "x")
}
