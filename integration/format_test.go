package integration

import (
	"archive/zip"
	"cmp"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/ratatosk-gateway/ratatosk/internal/harness"
)

var writeFormat = flag.String("write-format", "", "write a data directory of the present format to this file under testdata, for a new release")

// forever keeps the stored events from expiring.
var forever = h.Args("--retention", "36500d")

// storeOneOfEverything must stay as it is for the formats that it has written.
func storeOneOfEverything(g *h.Gateway) {
	g.Put(h.Path("orders"), obj{"schema": obj{"type": "object"}, "forward": []string{"audit"}})
	g.Put(h.Path("orders", "groups", "g"), obj{"max_attempts": 7, "filter": obj{"id": obj{"$gt": 0}}})
	g.Do(204, req{Method: "POST", Path: "/v1/revocations", Body: obj{"sub": "revoked"}})
	g.Publish("orders", obj{"id": 1})
	g.Do(200, req{Method: "POST", Path: "/v1/messages", Body: `{"messages":[
		{"channel":"orders","data":{"id":2}}, {"channel":"other","data":"/w==","encoding":"base64"}, {"channel":"orders","data":{"id":3}}]}`})
	member := g.Subscribe("orders", obj{"group": "g", "prefetch": 1})
	settle(member, "ack", member.Expect("Y_EVENT"))
	member.Expect("Y_EVENT", "data.id", "2")
	g.Await(h.Path("audit", "messages"), "messages.#", "3")
	g.Publish("cursor", g.Get(h.Path("orders", "messages")).Get("messages.0.cursor"))
}

func TestEveryReleasedFormatOpens(t *testing.T) {
	t.Parallel()
	if *writeFormat != "" {
		g := h.Start(t, h.Keyed, forever)
		storeOneOfEverything(g)
		g.Stop()
		file := must(os.Create(filepath.Join("testdata", *writeFormat)))
		archive := zip.NewWriter(file)
		must(0, cmp.Or(archive.AddFS(os.DirFS(g.Data)), archive.Close(), file.Close()))
	}
	archives := must(filepath.Glob("testdata/format-*.zip"))
	if len(archives) == 0 {
		t.Fatal("there is no stored data directory")
	}
	for _, path := range archives {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".zip"), func(t *testing.T) {
			g, archive := h.New(t, h.Keyed, forever), must(zip.OpenReader(path))
			defer archive.Close()
			must(0, os.CopyFS(g.Data, archive))
			g.Start()

			s := g.Subscribe("orders", obj{"since": g.Get(h.Path("cursor", "messages")).Get("messages.0.data")})
			s.Expect("Y_EVENT", "data.id", "2")
			s.Expect("Y_EVENT", "data.id", "3")
			equal(t, "bytes", g.Get(h.Path("other", "messages")).Get("messages.#.[data,encoding]"), `[["/w==","base64"]]`)
			equal(t, "the group", g.Get(h.Path("orders", "groups", "g")).Get("[max_attempts,acknowledged,backlog]"), "[7,1,2]")
			g.Subscribe("orders", obj{"group": "g"}).Expect("Y_EVENT", "data.id", "2", "attempt", "2")
			g.Dial(h.Grant("revoked", "c", "subscribe"), "").ExpectClose(4403)
			g.Do(422, req{Method: "POST", Path: h.Path("orders", "messages"), Body: "1"})
			g.Publish("orders", obj{"id": 4})
			g.Await(h.Path("audit", "messages"), "messages.#.data.id", "[1,2,3,4]")
		})
	}
}
