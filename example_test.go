package ratatosk_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A program embeds a gateway. Browsers connect to its address, and the program itself uses its hub.
func Example() {
	dir, err := os.MkdirTemp("", "ratatosk")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	gateway, err := ratatosk.New(ctx, ratatosk.Config{
		Listen:         "127.0.0.1:0",
		Data:           dir,
		GoTransformers: map[string]pubsub.Transformer{"shout": shout{}},
	})
	if err != nil {
		panic(err)
	}
	stopped := make(chan error)
	go func() { stopped <- gateway.Run(ctx) }()

	hub := gateway.Hub()
	if _, err := hub.Publish(ctx, "news", pubsub.Message{Data: []byte("hello")}); err != nil {
		panic(err)
	}
	err = pubsub.Handle(ctx, hub, "news", pubsub.Options{Since: "oldest", Transformer: "shout", Limit: 1}, pubsub.Handler{
		OnEvent: func(e pubsub.Event) error {
			fmt.Println(string(e.Data))
			return nil
		},
	})
	stop()
	fmt.Println(err, <-stopped)
	// Output:
	// "HELLO"
	// <nil> <nil>
}

type shout struct{}

func (shout) Decode(payload []byte) (json.RawMessage, error) {
	return json.Marshal(string(bytes.ToUpper(payload)))
}

func (shout) Encode(data json.RawMessage) ([]byte, error) { return data, nil }
