package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/client"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

func Example() {
	url, stop := startGateway()
	defer stop()

	c, err := client.New(client.Config{URL: url})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	ctx := context.Background()
	for _, order := range []string{`{"total":5}`, `{"total":12}`, `{"total":30}`} {
		if _, err := c.Publish(ctx, "orders", pubsub.Message{Data: []byte(order), Format: pubsub.JSON}); err != nil {
			log.Panic(err)
		}
	}

	options := pubsub.Options{Since: "oldest", Filter: []byte(`{"total":{"$gte":10}}`), Limit: 2}
	err = pubsub.Handle(ctx, c, "orders", options, pubsub.Handler{
		OnEvent: func(e pubsub.Event) error {
			fmt.Println(string(e.Data))
			return nil
		},
		OnGap: func(e pubsub.Event) error { return fmt.Errorf("orders may be missing: %s", e.Reason) },
	})
	if err != nil {
		log.Panic(err)
	}
	// Output:
	// {"total":12}
	// {"total":30}
}

// startGateway stands in for a gateway that runs elsewhere.
func startGateway() (url string, stop func()) {
	data, err := os.MkdirTemp("", "gateway")
	if err != nil {
		log.Panic(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	g, err := ratatosk.New(ctx, ratatosk.Config{Listen: "127.0.0.1:0", Data: data, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Panic(err)
	}
	stopped := make(chan error)
	go func() { stopped <- g.Run(ctx) }()
	return "http://" + g.Addr().String(), func() {
		cancel()
		if err := errors.Join(<-stopped, os.RemoveAll(data)); err != nil {
			log.Panic(err)
		}
	}
}
