package icon

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	bt "github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver/brokertest"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const (
	accepted = `{"code":0}`
	countLog = `{"scoreAddress":"` + contract + `","indexed":["Count(int)"],"data":["0x1"]}`
)

func countAt(height string) string {
	return `{"hash":"0x00","height":"` + height + `","index":"0x0","events":["0x0"],"logs":[` + countLog + `]}`
}

// scripted connects to a node whose streams send the given frames and then nothing.
func scripted(t *testing.T, frames ...string) *bt.Session {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			_, _ = w.Write([]byte(`{"result":{"height":1}}`))
			return
		}
		c, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		defer closeNow(c)
		_, _, _ = c.Read(r.Context()) // The test sees what comes of any failure.
		for _, f := range frames {
			_ = c.Write(r.Context(), websocket.MessageText, []byte(f))
		}
		_, _, _ = c.Read(r.Context())
	}))
	t.Cleanup(server.Close)
	return bt.Connect(t, open(t, server.URL))
}

func TestOnlyWholeBlocksAreDelivered(t *testing.T) {
	s := scripted(t, accepted, countAt("0x1"), countAt("0x2"), countAt("0x2"), countAt("0x5"), `{"progress":"0x5"}`, countAt("0x5"), countAt("0x6"), `{"progress":"0x6"}`)
	bt.Must(t, s.Listen(bt.Context(t), counts, ""))
	expect(t, s, "2")
	expect(t, s, "3", "Count[1] 1", "Count[1] 1")
	expect(t, s, "6", "Count[1] 4")
	expect(t, s, "7", "Count[1] 5")
}

func TestBrokenStreamIsLost(t *testing.T) {
	for _, c := range []struct{ name, frame, want string }{
		{"block", `{"height":"0x3"}`, "skipped"},
		{"block", `{"code":-32000,"message":"Stopped"}`, "Stopped"},
		{"block", `{"height":"2"}`, "no hex number"},
		{"block?event=Count(int)", `{"height":"0x2","indexes":[["0x0"]],"events":[[["0x0"]]]}`, "too old"},
		{counts, `{"height":"0x2","index":"0x0","events":["0x0"]}`, "too old"},
	} {
		s := scripted(t, accepted, c.frame)
		bt.Must(t, s.Listen(bt.Context(t), c.name, ""))
		bt.Refused(t, s.ExpectLost(c.name), pubsub.Unavailable, c.want)
	}
}

func TestFilterThatTheNodeRefuses(t *testing.T) {
	s := scripted(t, `{"code":-32602,"message":"bad event request parameter"}`)
	for _, after := range []string{"", "1"} {
		bt.Refused(t, s.Listen(bt.Context(t), counts, after), pubsub.InvalidChannel, "bad event request parameter")
	}
}

func TestOddValuesStayText(t *testing.T) {
	f, err := parseFrame(iconname.Name{Source: iconname.Event}, []byte(strings.Replace(countAt("0x2"), `["0x1"]`, `["many","0x2"]`, 1)))
	bt.Must(t, err)
	if got := string(f.messages[0].Data); !strings.HasSuffix(got, `"indexed":[],"data":["many","0x2"]}`) {
		t.Errorf("got %s", got)
	}
}

func FuzzParseFrame(f *testing.F) {
	f.Add(countAt("0x2"))
	f.Add(`{"progress":"0x5"}`)
	f.Add(`{"height":"0x2","indexes":[["0x0"],[]],"events":[[["0x0"]],[]],"logs":[[[` + countLog + `]],[]]}`)
	f.Fuzz(func(t *testing.T, raw string) {
		for _, source := range []string{iconname.Block, iconname.Event} {
			frame, _ := parseFrame(iconname.Name{Source: source}, []byte(raw))
			if frame.height < 0 {
				t.Fatalf("height %d", frame.height)
			}
			for _, m := range frame.messages {
				if !json.Valid(m.Data) {
					t.Fatalf("not JSON: %s", m.Data)
				}
			}
		}
	})
}
