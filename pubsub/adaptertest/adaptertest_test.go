package adaptertest_test

import (
	"net"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/adaptertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestCustomAdapter(t *testing.T) {
	var broker *server.Server
	port := server.RANDOM_PORT
	start := func() {
		var err error
		if broker, err = server.NewServer(&server.Options{Host: "127.0.0.1", Port: port, NoSigs: true}); err != nil {
			t.Fatal(err)
		}
		broker.Start()
		if !broker.ReadyForConnections(time.Minute) {
			t.Fatal("NATS did not start")
		}
		port = broker.Addr().(*net.TCPAddr).Port
	}
	stop := func() { broker.Shutdown() }
	start()
	defer stop()

	adaptertest.Run(t, adaptertest.Harness{
		Addr:    broker.Addr().String(),
		New:     func(addr string) (pubsub.Adapter, error) { return NATS{Addr: addr}, nil },
		Kill:    stop,
		Restart: start,
	})
}
