// Command centrifuge serves the centrifuge library with the thinnest HTTP publish handler.
package main

import (
	"context"
	"flag"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/centrifugal/centrifuge"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "host:port")
	delay := flag.Duration("write-delay", 0, "gather writes for this long, and turn on the library's ways to save memory")
	history := flag.Bool("history", false, "keep each channel's last messages in memory")
	flag.Parse()

	// A client that falls behind in a burst is waited for, not dropped.
	node, err := centrifuge.New(centrifuge.Config{ClientQueueMaxSize: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}
	sockets := centrifuge.WebsocketConfig{WriteTimeout: time.Minute, PingPongConfig: centrifuge.PingPongConfig{PongTimeout: -1}}
	reply := centrifuge.ConnectReply{Credentials: &centrifuge.Credentials{}}
	if *delay > 0 {
		reply.WriteDelay = *delay
		reply.MaxMessagesInFrame = -1 // no limit
		sockets.UseWriteBufferPool = true
		sockets.ProcessCommandsOffReadLoop = true
	}
	var options []centrifuge.PublishOption
	if *history {
		options = append(options, centrifuge.WithHistory(100, 24*time.Hour))
	}

	node.OnConnecting(func(context.Context, centrifuge.ConnectEvent) (centrifuge.ConnectReply, error) { return reply, nil })
	node.OnConnect(func(c *centrifuge.Client) {
		c.OnSubscribe(func(_ centrifuge.SubscribeEvent, done centrifuge.SubscribeCallback) {
			done(centrifuge.SubscribeReply{}, nil)
		})
	})
	if err := node.Run(); err != nil {
		log.Fatal(err)
	}
	http.Handle("/ws", centrifuge.NewWebsocketHandler(node, sockets))
	http.HandleFunc("POST /pub/{channel}", func(w http.ResponseWriter, r *http.Request) {
		body := make([]byte, max(0, r.ContentLength))
		_, err := io.ReadFull(r.Body, body)
		if err == nil {
			_, err = node.Publish(r.PathValue("channel"), body, options...)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	log.Fatal(http.ListenAndServe(*listen, nil))
}
