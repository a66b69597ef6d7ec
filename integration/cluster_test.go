package integration

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// A node is a gateway of a cluster, with the proxies through which it reaches NATS.
type node struct {
	*h.Gateway
	links []*testserver.Proxy
}

// startNodes starts one gateway for each option, all at once.
func startNodes(t testing.TB, servers []*testserver.NATS, options ...h.Option) []node {
	t.Helper()
	nodes := make([]node, len(options))
	for i, option := range options {
		var urls []string
		for _, server := range servers {
			link := testserver.StartProxy(t, server.Addr())
			nodes[i].links, urls = append(nodes[i].links, link), append(urls, "nats://"+link.Addr())
		}
		nodes[i].Gateway = h.New(t, h.Keyed, h.Args("--nats", strings.Join(urls, ",")), option)
		nodes[i].Launch()
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
	return nodes
}

func freeze(proxies []*testserver.Proxy) (thaw func()) {
	for _, p := range proxies {
		p.Freeze()
	}
	return func() {
		for _, p := range proxies {
			p.Thaw()
		}
	}
}

func TestStateHoldsAcrossNodes(t *testing.T) {
	t.Parallel()
	servers := testserver.StartNATS(t, 3, "")
	nodes := startNodes(t, servers, h.Args(), h.Args(), h.Args())
	a, b, c := nodes[0], nodes[1], nodes[2]

	nc := must(nats.Connect(servers[0].Addr()))
	defer nc.Close()
	streams := 0
	for info := range must(jetstream.New(nc)).ListStreams(t.Context()).Info() {
		equal(t, "replicas of "+info.Config.Name, info.Config.Replicas, 3)
		streams++
	}
	equal(t, "streams", streams, 4)

	keyed := req{Method: "POST", Path: h.Path("c", "messages"), Body: "1", Header: map[string]string{"Idempotency-Key": "k"}}
	first := a.Do(200, keyed).Get("cursor")
	equal(t, "a repeat's cursor", b.Do(200, keyed).Get("cursor"), first)
	b.Publish("c", 2)
	s := c.Subscribe("c", obj{"since": first})
	s.Expect("Y_EVENT", "data", "2")
	for i := range 30 { // Each is on a lane that this node does not follow yet.
		s.Subscribe(fmt.Sprint("d", i), nil)
		s.Expect("Y_EVENT", "cursor", a.Publish(fmt.Sprint("d", i), i))
	}

	a.Put(h.Path("c"), obj{"schema": obj{"type": "number"}, "history": false, "deadletter": true})
	b.Do(422, req{Method: "POST", Path: h.Path("c", "messages"), Body: "text"})
	b.Publish("c", 3)
	s.Expect("Y_EVENT", "data", "3", "cursor", "")
	equal(t, "dead letters", a.Get(h.Path("system:deadletter", "messages")).Get("messages"), "[]")
	equal(t, "subscribers", a.Get(h.Path("c")).Get("subscribers"), "1")
	b.Do(204, req{Method: "DELETE", Path: h.Path("c")})
	s.Expect("Y_DISCONNECTED", "reason", "deleted")

	workers := []*h.Socket{a.Subscribe("jobs", obj{"group": "g", "prefetch": 1}), b.Subscribe("jobs", obj{"group": "g", "prefetch": 1})}
	c.PublishMany("jobs", 2, func(i int) any { return i })
	for _, w := range workers {
		settle(w, "ack", w.Expect("Y_EVENT", "attempt", "1"))
	}
	c.Await(jobsGroup, "[backlog,acknowledged]", "[0,2]")

	responder, asker := a.Subscribe("ask", obj{"respond": true}), b.Dial("", "")
	asker.Send(obj{"type": "request", "channel": "ask", "data": "<q>", "timeout": "1m"})
	responder.Send(obj{"type": "reply", "delivery": responder.Expect("Y_REQUEST", "data", "<q>").Delivery, "data": "a"})
	asker.Expect("Y_REPLY", "data", "a")

	user := c.Dial(h.Grant("u", "room", "presence"), "")
	user.Subscribe("room", obj{"presence": obj{}})
	watcher := a.Subscribe("room", obj{"presence": obj{}})
	watcher.Expect("Y_PRESENCE", "members.#", "2")
	equal(t, "connections", a.Get("/v1/connections?sub=u").Get("connections.#.channels"), `[["room"]]`)
	revoked := b.Dial(h.Grant("r", "c", "subscribe"), "")
	revoked.Sync()
	a.Do(204, req{Method: "POST", Path: "/v1/revocations", Body: obj{"sub": "r"}})
	revoked.ExpectClose(4403)
	c.Kill()
	watcher.Expect("Y_PRESENCE", "event", "leave", "member.id", "u")

	other := startNodes(t, servers, h.Config("cluster: {prefix: other, replicas: 1}"))[0]
	equal(t, "another installation's history", other.Get(h.Path("d1", "messages")).Get("messages"), "[]")
}

func TestFailoverAndBridging(t *testing.T) {
	t.Parallel()
	pg, server := testserver.StartPostgres(t), testserver.StartRedis(t)
	pg.Exec(t, todos+`INSERT INTO todos (id, owner) SELECT n, n % 2 FROM generate_series(1, 10000) n`)
	producer, sources := redisClient(t, server), h.Args("--postgres", pg.URL(), "--tables", "todos", "--redis", server.URL())
	nodes := startNodes(t, testserver.StartNATS(t, 1, ""), sources, sources, h.Args())
	bridge := nodes[2]

	table, broker := bridge.Subscribe("cdc:todos", obj{"snapshot": true, "filter": obj{"owner": "1"}}), bridge.Subscribe("redis:c", nil)
	for range 5000 {
		table.Expect("Y_EVENT", "data.record.owner", "1")
	}
	table.Expect("Y_SYNCED")
	nodes[0].Subscribe("redis:c", nil)
	nodes[1].Subscribe("redis:c", nil)
	equal(t, "Redis's subscribers", producer.PubSubNumSub(t.Context(), "c").Val()["c"], 1)
	bridge.Publish("redis:c", "bridged")
	broker.Expect("Y_EVENT", "data", "bridged")

	reader := func(adapter string) (reader, standby node) {
		if nodes[0].Get("/v1/sources").Get(`sources.#(adapter=="`+adapter+`").state`) == "standby" {
			return nodes[1], nodes[0]
		}
		return nodes[0], nodes[1]
	}
	id := 0
	insert := func() {
		id--
		pg.Exec(t, `INSERT INTO todos (id, owner) VALUES ($1, 1)`, id)
		f := table.Next()
		for f.Type == "Y_DISCONNECTED" || f.Type == "Y_CONNECTED" {
			f = table.Next()
		}
		equal(t, f.Text, f.Get("data.key.id"), strconv.Itoa(id))
	}
	paused, _ := reader("cdc")
	paused.Signal(syscall.SIGSTOP)
	insert() // The paused node has been sent it too,
	paused.Signal(syscall.SIGCONT)
	paused.Await("/v1/sources", `sources.#(adapter=="cdc").state`, "standby")
	insert() // and has not written it again.

	broker = bridge.Subscribe("redis:c", nil)
	stopped, standby := reader("redis")
	stopped.Stop()
	for _, kind := range []string{"Y_DISCONNECTED", "Y_CONNECTED", "Y_GAP"} {
		broker.Expect(kind)
	}
	producer.Publish(t.Context(), "c", "after")
	broker.Expect("Y_EVENT", "data", "after")
	insert()

	standby.Kill() // No node with the settings is left to say so.
	broker.Expect("Y_DISCONNECTED", "reason", "upstream")
	standby.Start()
	broker.Expect("Y_CONNECTED")
	broker.Expect("Y_GAP")
	insert()
}

func TestANodeThatIsCutOffSaysSoAndCatchesUp(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, testserver.StartNATS(t, 1, ""), h.Args(), h.Args())
	cut, other := nodes[0], nodes[1]
	s := cut.Subscribe("c", nil)
	thaw := freeze(cut.links)
	s.Expect("Y_DISCONNECTED", "reason", "upstream")
	cut.Do(503, req{Method: "GET", Path: "/readyz"})
	equal(t, "code", cut.Do(503, req{Method: "POST", Path: h.Path("c", "messages"), Body: "refused"}).Get("code"), "unavailable")
	late := cut.Dial("", "channel=c&since=oldest")
	late.Expect("Y_DISCONNECTED", "reason", "upstream")
	other.PublishMany("c", 300, func(i int) any { return i })
	thaw()
	for _, s := range []*h.Socket{s, late} {
		s.Expect("Y_CONNECTED")
		for i := range 300 {
			s.Expect("Y_EVENT", "data", strconv.Itoa(i))
		}
	}
	cut.AwaitReady()
}

func TestANodeTakesOnlyWhatItsClientsWant(t *testing.T) {
	t.Parallel()
	servers := testserver.StartNATS(t, 1, `authorization {user: u, password: hunter2}`)
	refusesToStart(t, nil, []string{"--nats", servers[0].Addr()}, "credentials")
	url := "nats://u:hunter2@" + servers[0].Addr()
	busy, quiet := h.Start(t, h.Args("--nats", url)), h.Start(t, h.Args("--nats", url))
	lacks(t, busy.Output(), "hunter2")

	var copies atomic.Int64 // that the server hands to any node
	nc := must(nats.Connect(url))
	defer nc.Close()
	must(nc.Subscribe("_INBOX.>", func(m *nats.Msg) {
		if m.Subject != "" && strings.Contains(string(m.Data), "unwanted") {
			copies.Add(1)
		}
	}))
	must(0, nc.Flush())
	wanted, other := busy.Subscribe("loud", nil), quiet.Subscribe("soft", nil)
	busy.Publish("loud", "unwanted")
	wanted.Expect("Y_EVENT")
	other.Expect("Y_EVENT", "cursor", busy.Publish("soft", 1))
	until(t, "the busy node's copy is seen", func() bool { return copies.Load() > 0 })
	must(0, nc.Flush())
	equal(t, "copies", copies.Load(), 1)
}

func TestNATSOverTLS(t *testing.T) {
	t.Parallel()
	cert, key := testserver.Certificate(t)
	server := testserver.StartNATS(t, 1, fmt.Sprintf("tls {cert_file: %q, key_file: %q}", cert, key))[0]
	refusesToStart(t, nil, []string{"--nats", "tls://" + server.Addr()}, "certificate")
	h.Start(t, h.Config("{nats: %q, cluster: {ca: %q}}", "tls://"+server.Addr(), cert)).Publish("c", 1)
}

func TestAnOldNATSIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	old := must(net.Listen("tcp", "127.0.0.1:0"))
	defer old.Close()
	go func() { // It says what a 2.9 server says, as far as a client gets before it knows the version.
		conn, err := old.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		fmt.Fprint(conn, `INFO {"server_id":"x","version":"2.9.25","proto":1,"headers":true,"max_payload":1048576}`+"\r\n")
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			if lines.Text() == "PING" {
				fmt.Fprint(conn, "PONG\r\n")
			}
		}
	}()
	refusesToStart(t, nil, []string{"--nats", old.Addr().String()}, "2.9.25", "too old", "2.12")
}

func TestAStoppingNodeSpreadsItsDisconnects(t *testing.T) {
	t.Parallel()
	n := startNodes(t, testserver.StartNATS(t, 1, ""), h.Args())[0]
	clients, closed := newCrowd(t), make(chan time.Time, 100)
	for range cap(closed) {
		s := n.Subscribe("c", nil)
		clients.run(func(ctx context.Context) {
			_, err := s.Read(ctx)
			if closed <- time.Now(); websocket.CloseStatus(err) != 1001 {
				t.Errorf("closed with %v", err)
			}
		})
	}
	began := time.Now()
	n.Stop()
	clients.wg.Wait()
	var last time.Time
	for range cap(closed) {
		last = <-closed
	}
	if took := last.Sub(began); took < time.Second { // A slow machine can only make it longer.
		t.Fatalf("all were closed within %v", took)
	}
}
