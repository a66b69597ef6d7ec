package cdc

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
	"github.com/ratatosk-gateway/ratatosk/cdc/internal/pgjson"
	"github.com/ratatosk-gateway/ratatosk/internal/lib/queue"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/source/table"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

const (
	ordersTable = `CREATE TABLE orders (id bigint PRIMARY KEY, owner int, title text, total numeric, paid bool, at timestamptz)`
	ordersRows  = `SELECT i, i %% 1000, 'order number ' || i, i * 0.01, i %% 2 = 0, now() FROM generate_series(%s) i`
)

// BenchmarkBacklog reads six-column rows into a log that discards them, and has
// pg_recvlogical read the same WAL into /dev/null. Run it with -benchtime=3x.
func BenchmarkBacklog(b *testing.B) {
	pg := testserver.StartPostgres(b)
	for _, load := range []struct{ transactions, each int }{{1, 1_000_000}, {3000, 100}, {100_000, 1}} {
		b.Run(fmt.Sprintf("%dx%d", load.transactions, load.each), func(b *testing.B) {
			f := newFixture(b, pg, fmt.Sprint("each", load.each))
			f.exec(ordersTable)
			f.start("orders").stop()
			f.idle()
			checkpoint, rows := f.log.Checkpoint(), load.transactions*load.each
			f.exec("SET synchronous_commit = off", fmt.Sprintf("DO $$ BEGIN FOR n IN 0..%d LOOP INSERT INTO orders "+ordersRows+"; COMMIT; END LOOP; END $$",
				load.transactions-1, fmt.Sprintf("n * %d + 1, (n + 1) * %[1]d", load.each)), "VACUUM ANALYZE orders", "CHECKPOINT")
			end := value[string](f, "SELECT pg_current_wal_flush_lsn()::text")
			onCopy := func(read func()) time.Duration {
				f.exec("SELECT pg_copy_logical_replication_slot('ratatosk', 'copy')")
				began := time.Now()
				read()
				took := time.Since(began)
				f.idle()
				f.exec("SELECT pg_drop_replication_slot('copy')")
				return took
			}

			var ours, theirs time.Duration
			heap, peak := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}, uint64(0)
			f.cfg.Slot = "copy"
			for b.Loop() {
				ours += onCopy(func() {
					f.log = &memLog{checkpoint: checkpoint}
					left := rows
					f.log.setHook(func(_ context.Context, events []*event.Event, _ func()) error {
						metrics.Read(heap)
						peak = max(peak, heap[0].Value.Uint64())
						if left -= len(events); left == 0 {
							return errCrash
						}
						return nil
					})
					s := f.source()
					s.tick = time.Second
					f.says(f.attempt(s).failure(), errCrash.Error())
				})
				theirs += onCopy(func() {
					out, err := exec.Command(pg.Tool(b, "pg_recvlogical"), "-d", f.cfg.URL, "-S", "copy", "--start", "-E", end, "-f", os.DevNull,
						"-F", "0", "--no-loop", "-o", "proto_version=1", "-o", "publication_names=ratatosk").CombinedOutput()
					if err != nil {
						b.Fatalf("%v: %s", err, out)
					}
				})
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(rows*b.N)/ours.Seconds(), "rows/s")
			b.ReportMetric(float64(rows*b.N)/theirs.Seconds(), "recvlogical-rows/s")
			b.ReportMetric(theirs.Seconds()/ours.Seconds(), "ratio")
			b.ReportMetric(float64(peak)/(1<<20), "peak-heap-MiB")
		})
	}
}

func BenchmarkSnapshot(b *testing.B) {
	pg := testserver.StartPostgres(b)
	for _, rows := range []int{10, 500_000} {
		b.Run(fmt.Sprint(rows), func(b *testing.B) {
			f := newFixture(b, pg, fmt.Sprint("rows", rows))
			f.exec(ordersTable, fmt.Sprintf("INSERT INTO orders "+ordersRows, fmt.Sprint("1, ", rows)), "VACUUM ANALYZE orders")
			a := f.start("orders")
			for b.Loop() {
				_, err := a.Snapshot(b.Context(), table.Query{Table: "public.orders"}, func([]byte) error { return nil })
				f.must(err)
			}
			b.ReportMetric(float64(rows*b.N)/b.Elapsed().Seconds(), "rows/s")
		})
	}
}

func BenchmarkDescribe(b *testing.B) {
	f := newFixture(b, testserver.StartPostgres(b), "describe")
	f.exec(ordersTable)
	a := f.start("orders")
	for b.Loop() {
		a.describe("public.orders")
	}
}

// BenchmarkDecode measures the way from an insert's message to the queue, without a server.
func BenchmarkDecode(b *testing.B) {
	number := &pgjson.Type{Kind: pgjson.Number}
	shape := change.NewShape(change.Layout{
		Schema: "public", Table: "orders", Key: []string{"id"}, Columns: []string{"id", "owner", "title", "total", "paid", "at"},
		Types: []*pgjson.Type{number, number, {}, number, {Kind: pgjson.Bool}, {Kind: pgjson.Timestamp}},
	})
	message := []byte{'I', 0, 0, 0, 1, 'N', 0, 6}
	for _, v := range []string{"123456", "456", "order number 123456", "1234.56", "t", "2026-01-02 03:04:05.678901+00"} {
		message = append(binary.BigEndian.AppendUint32(append(message, 't'), uint32(len(v))), v...)
	}
	q := queue.New[batch](maxQueued)
	d := &decoder{
		stream:    &stream{Source: &Source{}},
		out:       batcher{queue: q},
		relations: map[uint32]*relation{1: {shape: shape, channel: "cdc:public.orders"}},
		encoder:   change.Encoder{Limit: 1 << 20},
	}
	d.encoder.Begin(1<<32, 771, time.Now())
	b.ReportAllocs()
	ctx := b.Context()
	for record := pglogrepl.LSN(1); b.Loop(); record++ {
		if err := d.handleWAL(ctx, record, message); err != nil {
			b.Fatal(err)
		}
		if len(d.out.next.events) == 1 { // A full batch has just been queued.
			takeBatch(q)
		}
	}
}
