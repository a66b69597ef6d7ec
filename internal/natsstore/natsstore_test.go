package natsstore

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"go.uber.org/goleak"

	"github.com/ratatosk-gateway/ratatosk/internal/store"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/storetest"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/want"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func tryOpen(ctx context.Context, opts Options) (*Store, error) {
	opts.Prefix = "test"
	opts.Logger = slog.New(slog.DiscardHandler)
	return Open(ctx, opts)
}

func open(t *testing.T, opts Options) *Store {
	t.Helper()
	s, err := tryOpen(t.Context(), opts)
	want.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

// listen starts a NATS server within the test, on a loopback port, and returns its URL.
func listen(t *testing.T, opts server.Options) string {
	opts.Host, opts.Port, opts.NoSigs, opts.StoreDir = "127.0.0.1", server.RANDOM_PORT, true, t.TempDir()
	s := want.Must(server.NewServer(&opts))
	s.Start()
	t.Cleanup(func() {
		s.Shutdown()
		s.WaitForShutdown()
	})
	if !s.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	return s.ClientURL()
}

func TestEmbedded(t *testing.T) {
	t.Parallel()
	storetest.Run(t, open(t, Options{Dir: t.TempDir(), Replicas: 1}))
}

func TestExternal(t *testing.T) {
	t.Parallel()
	storetest.Run(t, open(t, Options{URLs: listen(t, server.Options{JetStream: true})}))
}

func failsWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}

func TestADataDirectoryHasOneUserAndOneFormat(t *testing.T) {
	t.Parallel()
	opts := Options{Dir: t.TempDir(), Replicas: 1}
	first := open(t, opts)
	_, err := tryOpen(t.Context(), opts)
	failsWith(t, err, "in use by another gateway")

	stream := want.Must(first.Stream(t.Context(), "s", store.StreamOptions{}))
	want.NoError(t, stream.SetMetadata(t.Context(), formatKey, "99"))
	_, err = first.Stream(t.Context(), "s", store.StreamOptions{})
	failsWith(t, err, `has format "99"`)

	first.Close()
	want.NoError(t, os.WriteFile(filepath.Join(opts.Dir, "FORMAT"), []byte("99\n"), 0o600))
	_, err = tryOpen(t.Context(), opts)
	failsWith(t, err, `has format "99"`)
}

func TestAStreamKeepsItsRecordsAndTakesNewLimits(t *testing.T) {
	t.Parallel()
	opts := Options{Dir: t.TempDir(), Replicas: 1}
	s := open(t, opts)
	write := store.Write{Subject: "a", Data: make([]byte, 10_000)}
	want.Must(s.Stream(t.Context(), "s", store.StreamOptions{})).Append(t.Context(), write, write, write)
	s.Close()
	stream := want.Must(open(t, opts).Stream(t.Context(), "s", store.StreamOptions{MaxBytes: 25_000}))
	bounds := want.Must(stream.Bounds(t.Context()))
	want.Equal(t, "the bounds", [2]uint64{bounds.First, bounds.Last}, [2]uint64{2, 3})
}

func TestAWrongSetUpIsExplained(t *testing.T) {
	t.Parallel()
	_, err := tryOpen(t.Context(), Options{URLs: listen(t, server.Options{Username: "ann", Password: "secret"})})
	failsWith(t, err, "refused the credentials")
	_, err = tryOpen(t.Context(), Options{URLs: "nats://ann:secret@127.0.0.1:port"})
	failsWith(t, err, "must be URLs such as")

	soon, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err = open(t, Options{URLs: listen(t, server.Options{})}).Stream(soon, "s", store.StreamOptions{})
	failsWith(t, err, "with --jetstream")
	small := open(t, Options{URLs: listen(t, server.Options{JetStream: true, JetStreamMaxStore: 1 << 20, JetStreamMaxMemory: 1 << 20})})
	_, err = small.Stream(t.Context(), "s", store.StreamOptions{MaxBytes: 1 << 30})
	failsWith(t, err, "lower --retention-size")

	failsWith(t, checkVersion("2.11.9"), "too old")
	want.NoError(t, checkVersion("3.0.0"))
}
