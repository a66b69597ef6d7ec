package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
)

// watchOrders starts Postgres and the gateway, and subscribes one client to the orders.
func (t *trial) watchOrders() (db *database, s *server, crowd *load.Crowd, err error) {
	db, err = t.startPostgres()
	if err != nil {
		return nil, nil, nil, err
	}
	s, err = t.start(db.args()...)
	if err != nil {
		return nil, nil, nil, err
	}
	crowd, err = t.join(s, 1, func(int) load.Subscriber { return subscription(ordersChannel, "") })
	return db, s, crowd, err
}

func backlog(t *trial) error {
	const each = 100 // rows in a transaction
	transactions := t.scaled(5000)
	rows := transactions * each
	db, s, crowd, err := t.watchOrders()
	if err != nil {
		return err
	}
	cursor, err := t.now(s)
	if err != nil {
		return err
	}
	crowd.Close()
	s.stop()

	err = db.exec("SELECT pg_copy_logical_replication_slot('ratatosk', 'copy')", "SET synchronous_commit = off",
		fmt.Sprintf("DO $$ BEGIN FOR n IN 0..%d LOOP %s; COMMIT; END LOOP; END $$",
			transactions-1, insertOrders("orders", fmt.Sprintf("n * %d + 1", each), fmt.Sprintf("(n + 1) * %d", each), 1000)),
		"SET synchronous_commit = on", "SELECT pg_logical_emit_message(true, 'bench', 'flushes all before it')")
	if err != nil {
		return err
	}
	var end string
	if err := db.QueryRow(t.ctx, "SELECT pg_current_wal_flush_lsn()::text").Scan(&end); err != nil {
		return err
	}
	// Postgres would otherwise do this work by itself, and slow one of the two readers down.
	if err := db.exec("VACUUM ANALYZE orders", "CHECKPOINT"); err != nil {
		return err
	}

	began := time.Now()
	out, err := t.loadCores.Command(filepath.Join(db.bin, recvlogical), "-d", db.url, "-S", "copy", "--start", "-E", end, "-f", os.DevNull,
		"-F", "0", "--no-loop", "-o", "proto_version=1", "-o", "publication_names=ratatosk").CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", recvlogical, err, out)
	}
	t.record(backlogRow, recvlogical, float64(rows)/time.Since(began).Seconds())

	began = time.Now() // The gateway reads the WAL as soon as it runs, so its start counts.
	s, err = t.startIn(s.dir, db.args()...)
	if err != nil {
		return err
	}
	var took time.Duration
	_, err = t.measureNow(s, "catch up", func() error {
		crowd, err := t.join(s, 1, func(int) load.Subscriber { return subscription(ordersChannel, since(cursor)) })
		if err == nil {
			err = crowd.AwaitEach(t.ctx, rows)
		}
		took = time.Since(began)
		return err
	})
	if err != nil {
		return err
	}
	t.record(backlogRow, gateway, float64(rows)/took.Seconds())
	return nil
}

// filters sends each transaction's rows to different clients, and waits for their delivery
// before the next transaction.
// Both cases then make as many writes and commits, and differ only in the number of filters.
func filters(t *trial) error {
	const transactions = 200
	each := t.scaled(100)
	db, err := t.startPostgres()
	if err != nil {
		return err
	}
	if err := db.exec("ALTER TABLE orders REPLICA IDENTITY FULL"); err != nil {
		return err
	}
	s, err := t.start(db.args()...)
	if err != nil {
		return err
	}
	inserted := 0
	for _, size := range []struct {
		subject string
		clients int
	}{{fewClients, each}, {manyClients, 100 * each}} {
		crowd, err := t.join(s, size.clients, func(i int) load.Subscriber {
			return subscription(ordersChannel, fmt.Sprintf(`,"filter":{"owner":%d}`, i))
		})
		if err != nil {
			return err
		}
		c, err := t.measure(s, size.subject, func() error {
			for n := range transactions {
				if err := db.exec(insertOrders("orders", inserted, inserted+each-1, size.clients)); err != nil {
					return err
				}
				inserted += each
				if err := crowd.Await(t.ctx, (n+1)*each); err != nil {
					return err
				}
			}
			return crowd.AwaitEach(t.ctx, transactions*each/size.clients)
		})
		if err != nil {
			return err
		}
		t.record(filtersRow, size.subject, microsecondsEach(c.cpu, transactions*each))
		crowd.Close()
	}
	return nil
}

// commit takes turns between a row that the gateway streams, and one in another table that comes with a NOTIFY.
func commit(t *trial) error {
	const warmUp, quiet = 10, 2 * time.Millisecond
	db, s, crowd, err := t.watchOrders()
	if err != nil {
		return err
	}
	listener, err := t.connectTo(db)
	if err != nil {
		return err
	}
	if _, err := listener.Exec(t.ctx, "LISTEN orders"); err != nil {
		return err
	}
	if err := db.exec("CREATE TABLE notified (LIKE orders INCLUDING ALL)"); err != nil {
		return err
	}
	// timed returns the time from sending COMMIT until received returns.
	timed := func(sql string, received func(context.Context) error) (float64, error) {
		if err := errors.Join(db.exec("BEGIN; "+sql), sleep(t.ctx, quiet)); err != nil {
			return 0, err
		}
		var began, ended time.Time
		err := t.together(func(ctx context.Context) error {
			defer func() { ended = time.Now() }()
			return received(ctx)
		}, func(context.Context) error {
			began = time.Now()
			return db.exec("COMMIT")
		})
		return milliseconds(ended.Sub(began)), err
	}
	var ours, theirs []float64
	_, err = t.measure(s, "commit", func() error {
		for id := 1; id <= warmUp+t.scaled(500); id++ {
			streamed, err := timed(insertOrders("orders", id, id, 1), func(ctx context.Context) error { return crowd.AwaitEach(ctx, id) })
			if err != nil {
				return err
			}
			notified, err := timed(insertOrders("notified", id, id, 1)+"; NOTIFY orders, '"+message+"'", func(ctx context.Context) error {
				ctx, cancel := context.WithTimeout(ctx, time.Minute)
				defer cancel()
				_, err := listener.WaitForNotification(ctx)
				return err
			})
			if err != nil {
				return err
			}
			ours = append(ours, streamed)
			theirs = append(theirs, notified)
		}
		return nil
	})
	if err != nil {
		return err
	}
	t.record(commitRow, gateway, p99(ours[warmUp:]))
	t.record(commitRow, notify, p99(theirs[warmUp:]))
	return nil
}

func transaction(t *trial) error {
	rows := t.scaled(1_000_000)
	db, s, crowd, err := t.watchOrders()
	if err != nil {
		return err
	}
	if err := db.exec("BEGIN", insertOrders("orders", 1, rows, 1000)); err != nil {
		return err
	}
	c, err := t.measureNow(s, "deliver", func() error {
		if err := db.exec("COMMIT"); err != nil {
			return err
		}
		return crowd.AwaitEach(t.ctx, rows)
	})
	if err != nil {
		return err
	}
	peak, err := s.Peak()
	if err != nil {
		return err
	}
	t.record(transactionRow, gateway, c.wall.Seconds())
	t.record(transactionMemoryRow, gateway, float64(peak)/(1<<20))
	return nil
}
