// Command nats serves NATS's own WebSocket port, with the thinnest HTTP publish handler in the same process.
package main

import (
	"flag"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "host:port of the publish handler")
	port := flag.Int("websocket-port", 8081, "the WebSocket port")
	flag.Parse()

	s, err := server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, NoLog: true,
		Websocket:     server.WebsocketOpts{Host: "127.0.0.1", Port: *port, NoTLS: true},
		WriteDeadline: time.Minute, // A client that falls behind in a burst is waited for, not dropped.
		// It would otherwise ping each new client in the middle of the measurement.
		DisableShortFirstPing: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	s.Start()
	if !s.ReadyForConnections(time.Minute) {
		log.Fatal("NATS did not start")
	}
	conn, err := nats.Connect("", nats.InProcessServer(s), nats.NoEcho())
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("POST /pub/{channel}", func(w http.ResponseWriter, r *http.Request) {
		body := make([]byte, max(0, r.ContentLength))
		_, err := io.ReadFull(r.Body, body)
		if err == nil {
			err = conn.Publish(r.PathValue("channel"), body)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	log.Fatal(http.ListenAndServe(*listen, nil))
}
