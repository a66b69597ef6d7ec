package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	h "github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// TestClusterUnderFaults is the short form of `make soak`, which sets RATATOSK_FAULTS.
// It is not parallel: on a machine that is starved, NATS elects leaders without end.
func TestClusterUnderFaults(t *testing.T) {
	faults := must(strconv.Atoi(cmp.Or(os.Getenv("RATATOSK_FAULTS"), "6")))
	pg, redisServer, servers := testserver.StartPostgres(t), testserver.StartRedis(t), testserver.StartNATS(t, 3, "")
	pg.Exec(t, `CREATE TABLE counters (writer int PRIMARY KEY, n bigint); INSERT INTO counters SELECT n, 0 FROM generate_series(-1, 1) n`)
	sources := h.Args("--postgres", pg.URL(), "--tables", "counters", "--redis", redisServer.URL())
	nodes := startNodes(t, servers, sources, sources, sources)
	nodes[0].Put(h.Path("redis:c"), obj{"pinned": true})

	var mu sync.Mutex
	picker := random(1)
	pick := func() *h.Gateway {
		mu.Lock()
		defer mu.Unlock()
		return nodes[picker.IntN(len(nodes))].Gateway
	}
	clients, followers := newCrowd(t), map[string][]*follower{}
	for _, channel := range []string{"c:*", "cdc:counters", "redis:c"} {
		for _, stay := range []time.Duration{time.Second, 4 * time.Second, 20 * time.Second} {
			followers[channel] = append(followers[channel], follow(t, clients, pick, stay, channel, nil))
		}
	}

	paced := func(count int, send func(context.Context, int, int64) error) *writers {
		return startWriters(t, count, func(ctx context.Context, writer int, n int64) error {
			backoff.Sleep(ctx, 20*time.Millisecond)
			return send(context.WithoutCancel(ctx), writer, n)
		})
	}
	producer, conns := redisClient(t, redisServer), []*pgx.Conn{pg.Connect(t), pg.Connect(t)}
	load := map[string]*writers{
		"c:*": paced(6, func(_ context.Context, w int, n int64) error {
			return publishCounted(pick(), fmt.Sprint("c:", w), w, n)
		}),
		"cdc:counters": paced(len(conns), func(ctx context.Context, w int, n int64) error {
			_, err := conns[w].Exec(ctx, "UPDATE counters SET n = $2 WHERE writer = $1", w, n)
			return err
		}),
		"redis:c": paced(2, func(ctx context.Context, w int, n int64) error {
			return producer.Publish(ctx, "c", jsonOf(obj{"writer": w, "n": n})).Err()
		}),
	}

	rng, counts := random(0), map[string]int{}
	kinds := []string{"kill a gateway", "pause a gateway", "cut off a gateway", "kill NATS", "pause NATS", "cut off NATS"}
	for i := range faults {
		if i%len(kinds) == 0 { // Each kind comes once in every six.
			rng.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
		}
		kind, victim, length := kinds[i%len(kinds)], rng.IntN(3), time.Duration(500+rng.IntN(9000))*time.Millisecond
		t.Logf("%s fault %d: %s, number %d, for %v", time.Now().Format(time.TimeOnly), i+1, kind, victim, length)
		mend := strike(kind, nodes[victim], servers[victim])
		time.Sleep(length) // The fault's length is an input, and nothing is waited for.
		mend()
		for _, n := range nodes {
			n.AwaitReady()
		}
		load["c:*"].awaitMore(t, 5)
		counts[kind]++
	}

	for _, w := range load {
		w.stop()
	}
	until(t, "the end is published", func() bool { return publishCounted(pick(), "c:0", -1, 0) == nil })
	pg.Exec(t, "UPDATE counters SET n = 1 WHERE writer = -1")
	for channel, all := range followers {
		path := map[string]string{"c:*": "data", "cdc:counters": "data.record", "redis:c": "data.@fromstr"}[channel]
		var events, gaps, connections int
		for _, f := range all {
			if channel == "redis:c" { // It too may fall in a gap.
				until(t, "the end comes through Redis", func() bool {
					producer.Publish(t.Context(), "c", `{"writer":-1,"n":0}`)
					return slices.ContainsFunc(f.all(), func(f h.Frame) bool { return f.Get(path+".writer") == "-1" })
				})
			} else {
				f.awaitLast(t, `"writer":-1`)
			}
			if err := checkPromise(f.all(), path, load[channel].counts(), channel == "redis:c"); err != nil {
				t.Errorf("%s: %v", channel, err)
			}
			events, gaps, connections = events+f.count(), gaps+len(f.ofType("Y_GAP")), connections+len(f.ofType("Y_CONNECTED"))
		}
		t.Logf("%s: %v acknowledged; %d clients got %d events and %d gaps over %d subscriptions", channel, load[channel].counts(), len(all), events, gaps, connections)
	}
	t.Logf("faults: %s", must(json.Marshal(counts)))
}

func strike(kind string, n node, server *testserver.NATS) (mend func()) {
	switch kind {
	case "kill a gateway":
		n.Kill()
		return n.Launch
	case "pause a gateway":
		n.Signal(syscall.SIGSTOP)
		return func() { n.Signal(syscall.SIGCONT) }
	case "cut off a gateway":
		return freeze(n.links)
	case "kill NATS":
		server.Kill()
		return server.Start
	case "pause NATS":
		server.Signal(syscall.SIGSTOP)
		return func() { server.Signal(syscall.SIGCONT) }
	default: // Its clients still reach it.
		return freeze(server.Routes)
	}
}
