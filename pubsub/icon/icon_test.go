package icon

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	bt "github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver/brokertest"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/adaptertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	contract = "cx00000000000000000000000000000000000000aa"
	counts   = "event?event=Count(int)"
)

func open(t *testing.T, url string) pubsub.Adapter {
	t.Helper()
	return bt.Open(t, New, Config{URL: url})
}

func emit(signature string, data ...any) testserver.ICONLog {
	return testserver.ICONLog{Address: contract, Indexed: []any{signature}, Data: data}
}

func count(n int) testserver.ICONTx {
	return testserver.ICONTx{emit("Count(int)", fmt.Sprintf("%#x", n))}
}

// expect checks the next batch, with its messages in short: "tick 3", or "Count[7] 2" for a log of block 2.
func expect(t *testing.T, s *bt.Session, position string, want ...string) {
	t.Helper()
	b := s.Next()
	var got []string
	for _, m := range b.Messages {
		var l typedLog
		bt.Must(t, json.Unmarshal(m.Data, &l))
		if l.Type == "tick" {
			got = append(got, fmt.Sprint("tick ", l.Height))
		} else {
			got = append(got, fmt.Sprintf("%s%v %d", l.Name, l.Data, l.Height))
		}
	}
	if b.Position != position || !slices.Equal(got, want) {
		t.Fatalf("got %q at %s, want %q at %s", got, b.Position, want, position)
	}
}

func TestSuite(t *testing.T) {
	node := testserver.StartICON(t)
	node.LimitStreams(200)
	var mining sync.Mutex
	adaptertest.Run(t, adaptertest.Harness{
		Addr:    node.Addr(),
		New:     func(addr string) (pubsub.Adapter, error) { return New(Config{URL: "http://" + addr}) },
		Kill:    node.Kill,
		Restart: node.Start,
		Name: func(word string) string {
			object, _ := json.Marshal(map[string]any{"source": "event", "data": map[string]any{"event": "Said(str,bytes)", "indexed": []string{word}}})
			name, _ := iconname.FromObject(object) // Listen refuses an empty name.
			return name
		},
		Send: func(_ context.Context, name string, payload []byte) error {
			n, err := iconname.Parse(name)
			if err != nil {
				return err
			}
			log := emit("Said(str,bytes)", "0x"+hex.EncodeToString(payload))
			log.Indexed = append(log.Indexed, *n.Filters[0].Indexed[0])
			mining.Lock()
			defer mining.Unlock()
			node.Mine(testserver.ICONTx{log})
			node.Mine()
			return nil
		},
		Payload: func(m pubsub.Message) []byte {
			var l struct{ Data [1]string }
			if err := json.Unmarshal(m.Data, &l); err != nil {
				return m.Data
			}
			payload, _ := hex.DecodeString(strings.TrimPrefix(l.Data[0], "0x"))
			return payload
		},
	})
}

func TestTypedValues(t *testing.T) {
	const signature = "All(Address,int,int,bool,bytes,str,str)"
	node := testserver.StartICON(t)
	s := bt.Connect(t, open(t, node.URL()), "block?event="+signature)
	expect(t, s, "1")
	node.Mine(testserver.ICONTx{{
		Address: contract, Indexed: []any{signature, contract, "-0xf0"},
		Data: []any{"0x10000000000000000000000001", "0x1", "0x00ff", "0x10", nil},
	}})
	expect(t, s, "2", "tick 1")
	node.Mine()
	want := []string{
		`{"type":"log","height":1,"header":"` + signature + `","name":"All","score_address":"` + contract + `",` +
			`"indexed":["` + contract + `",-240],"data":[1267650600228229401496703205377,true,"0x00ff","0x10",null]}`,
		`{"type":"tick","height":2,"hash":"` + node.Hash(2) + `"}`,
	}
	got := s.Next().Messages
	if !slices.EqualFunc(got, want, func(m pubsub.Message, w string) bool { return string(m.Data) == w && m.Format == pubsub.JSON }) {
		t.Errorf("got %+q, want %q as JSON", got, want)
	}
}

func TestOverlappingFiltersGiveEachLogOnceInOrder(t *testing.T) {
	node := testserver.StartICON(t)
	node.Mine(count(1))
	node.Mine(testserver.ICONTx{emit("Zap()"), emit("Count(int)", "0x2"), emit("Other()")}, count(3))
	node.Mine()
	a := open(t, node.URL())
	const filters = "?event=Count(int)&event=Count(int)&data=2&event=Zap()&from_height=2"

	s := bt.Connect(t, a, "block"+filters)
	expect(t, s, "2")
	expect(t, s, "3", "tick 2") // without the log of block 1
	expect(t, s, "4", "Zap[] 2", "Count[2] 2", "Count[3] 2", "tick 3")

	s = bt.Connect(t, a, "event"+filters)
	expect(t, s, "3")
	expect(t, s, "4", "Zap[] 2", "Count[2] 2", "Count[3] 2")
}

func TestDropBeforeAnyBlockLeavesNoGap(t *testing.T) {
	node := testserver.StartICON(t)
	node.Mine()
	s := bt.Connect(t, open(t, node.URL()), counts)
	expect(t, s, "2")
	node.Drop()
	bt.Refused(t, s.ExpectLost(counts), pubsub.Unavailable, "stream ended")
	node.Mine(count(1))
	node.Mine()

	bt.Must(t, s.Listen(bt.Context(t), counts, "2"))
	expect(t, s, "2")
	expect(t, s, "3") // progress
	expect(t, s, "4", "Count[1] 2")
}

func TestPruning(t *testing.T) {
	node := testserver.StartICON(t)
	for range 9 {
		node.Mine()
	}
	node.Prune(5)
	s := bt.Connect(t, open(t, node.URL()))
	const name = "block?from_height=2"
	bt.Refused(t, s.Listen(bt.Context(t), name, ""), pubsub.InvalidChannel, "pruned block 2")
	for _, after := range []string{"not a height", "4"} {
		if err := s.Listen(bt.Context(t), name, after); !errors.Is(err, pubsub.ErrPositionLost) {
			t.Fatalf("Listen after %q = %v, want ErrPositionLost", after, err)
		}
	}
	bt.Must(t, s.Listen(bt.Context(t), name, ""))
	expect(t, s, "10")
}

func TestRefusalsConcernOneName(t *testing.T) {
	node := testserver.StartICON(t)
	node.LimitStreams(1)
	a := open(t, node.URL())
	s := bt.Connect(t, a, "block")
	expect(t, s, "1")
	bt.Refused(t, s.Listen(bt.Context(t), "event?event=Count", ""), pubsub.InvalidChannel, "signature")
	bt.Refused(t, s.Listen(bt.Context(t), counts, ""), pubsub.Unavailable, "wsMaxSession")
	bt.Diagnosed(t, a, pubsub.Failure, "wsMaxSession")
	node.Mine()
	expect(t, s, "2", "tick 1")

	bt.Must(t, s.Unlisten(bt.Context(t), "block"))
	testserver.Eventually(t, func() error { return s.Listen(bt.Context(t), counts, "") })
}

func TestPauseIsNoFaultAndSilenceIs(t *testing.T) {
	node := testserver.StartICON(t)
	a := open(t, node.URL())
	a.(*adapter).stallAfter = 0
	s := bt.Connect(t, a, counts)
	expect(t, s, "1")
	for range 3 {
		bt.Must(t, s.Ping(bt.Context(t)))
	}
	node.Mine()
	expect(t, s, "2")

	node.Stall()
	node.Mine()
	testserver.Eventually(t, func() error {
		bt.Must(t, s.Ping(bt.Context(t)))
		if node.Streams() > 0 {
			return errors.New("the silent stream is still open")
		}
		return nil
	})
	bt.Refused(t, s.ExpectLost(counts), pubsub.Unavailable, "silent before block 2")
}

func TestCheck(t *testing.T) {
	node := testserver.StartICON(t)
	bt.Diagnosed(t, open(t, node.URL()), pubsub.OK, "opened a stream")
	bt.Diagnosed(t, open(t, node.URL()+"/api/v3/nope"), pubsub.Failure, "icon_dex")
	bt.Diagnosed(t, open(t, node.URL()+"/secret"), pubsub.Failure, "HTTP 404")
	node.Kill()
	bt.Diagnosed(t, open(t, "http://secret:secret@"+node.Addr()+"/secret?key=secret"), pubsub.Failure, "refused")
}

func TestURL(t *testing.T) {
	for url, want := range map[string][2]string{
		"https://node.example":                   {"https://node.example/api/v3", "https://node.example/api/v3/icon_dex"},
		"wss://node.example/api/v3/":             {"https://node.example/api/v3", "https://node.example/api/v3/icon_dex"},
		"http://node.example/api/v3/icon_dex":    {"http://node.example/api/v3", "http://node.example/api/v3/icon_dex"},
		"http://node.example/key/api/v3/own?a=b": {"http://node.example/key/api/v3/own?a=b", "http://node.example/key/api/v3/own?a=b"},
	} {
		n, err := newNode(url)
		bt.Must(t, err)
		if got := [2]string{n.rpc.String(), n.streams.String()}; got != want {
			t.Errorf("%s gives %q, want %q", url, got, want)
		}
	}
	for _, url := range []string{"", "node.example", "ftp://me:secret@h", "http://me:secret/x@h", "http://me:1/secret@h", "http://h/api/v3/icon_dex/block"} {
		if _, err := New(Config{URL: url}); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("New(%q) = %v", url, err)
		}
	}
}
