package pubsub_test

import (
	"context"
	"fmt"
	"os"

	"github.com/ratatosk-gateway/ratatosk"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// startGateway embeds a gateway with a log of its own, and returns its hub.
func startGateway() (hub pubsub.Hub, stop func()) {
	dir, err := os.MkdirTemp("", "ratatosk")
	check(err)
	ctx, cancel := context.WithCancel(context.Background())
	gateway, err := ratatosk.New(ctx, ratatosk.Config{Listen: "127.0.0.1:0", Data: dir})
	check(err)
	stopped := make(chan error)
	go func() { stopped <- gateway.Run(ctx) }()
	return gateway.Hub(), func() {
		cancel()
		check(<-stopped)
		check(os.RemoveAll(dir))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func ExampleHub_subscribe() {
	hub, stop := startGateway()
	defer stop()
	ctx := context.Background()

	sub, err := hub.Subscribe(ctx, "room:*", pubsub.Options{Filter: []byte(`{"urgent":true}`)})
	check(err)
	defer sub.Unsubscribe()
	for _, data := range []string{`{"urgent":false}`, `{"urgent":true}`} {
		_, err = hub.Publish(ctx, "room:42", pubsub.Message{Data: []byte(data), Format: pubsub.JSON})
		check(err)
	}
	for range 2 {
		e, err := sub.Next(ctx)
		check(err)
		fmt.Printf("%s %q %q\n", e.Type, e.Topic, e.Data)
	}
	// Output:
	// Y_CONNECTED "" ""
	// Y_EVENT "room:42" "{\"urgent\":true}"
}

func ExampleHub_publish() {
	hub, stop := startGateway()
	defer stop()

	// With a key, it is safe to publish again when the outcome is in doubt.
	m := pubsub.Message{Data: []byte("paid"), Key: "order-1042"}
	first, err := hub.Publish(context.Background(), "orders", m)
	check(err)
	second, err := hub.Publish(context.Background(), "orders", m)
	check(err)
	fmt.Println(first == second)

	_, err = hub.Publish(context.Background(), "cdc:todos", m)
	fmt.Println(pubsub.CodeOf(err))
	// Output:
	// true
	// read_only
}

func ExampleSubscription_unsubscribe() {
	hub, stop := startGateway()
	defer stop()

	sub, err := hub.Subscribe(context.Background(), "news", pubsub.Options{})
	check(err)
	sub.Unsubscribe()
	_, err = sub.Next(context.Background())
	fmt.Println(err)
	// Output: the subscription has ended
}

func ExampleHandle() {
	hub, stop := startGateway()
	defer stop()
	ctx := context.Background()

	check(pubsub.Handle(ctx, hub, "news", pubsub.Options{Limit: 1}, pubsub.Handler{
		OnConnect: func(e pubsub.Event) error {
			fmt.Println("connected to", e.Channel)
			_, err := hub.Publish(ctx, "news", pubsub.Message{Data: []byte("hello")})
			return err
		},
		OnEvent: func(e pubsub.Event) error {
			fmt.Println("got", string(e.Data))
			return nil
		},
		OnDisconnect: func(e pubsub.Event) error {
			fmt.Println("disconnected:", e.Reason)
			return nil
		},
	}))
	// Output:
	// connected to news
	// got "hello"
	// disconnected: limit
}

func ExampleParseChannel() {
	for _, text := range []string{"local:room:42", "cdc.default:todos", "pg:jobs"} {
		c, err := pubsub.ParseChannel(text)
		fmt.Printf("%q %v\n", c, err)
	}
	// Output:
	// "room:42" <nil>
	// "cdc:public.todos" <nil>
	// "" there is no "pg" adapter; did you mean "postgres:jobs"?
}
