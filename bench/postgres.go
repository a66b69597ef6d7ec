package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/ratatosk-gateway/ratatosk/bench/internal/load"
	"github.com/ratatosk-gateway/ratatosk/bench/internal/proc"
)

const (
	ordersChannel = "cdc:public.orders"
	ordersTable   = `CREATE TABLE orders (id bigint PRIMARY KEY, owner int, title text, total numeric, paid bool, at timestamptz)`
)

// insertOrders returns the SQL that inserts the rows with these ids, spread over the owners.
func insertOrders(table string, from, to any, owners int) string {
	return fmt.Sprintf(`INSERT INTO %s SELECT i, i %% %d, 'order %c' || i, i * 0.01, i %% 2 = 0, now() FROM generate_series(%v, %v) i`,
		table, owners, load.Sentinel, from, to)
}

// A database is a fresh Postgres with an empty table of orders. Its settings are the defaults, fsync included.
type database struct {
	*pgx.Conn
	ctx      context.Context
	url, bin string
}

// startPostgres starts a database on the load's cores. It ends with the trial.
func (t *trial) startPostgres() (*database, error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // The pattern is well formed.
	if len(found) == 0 {
		return nil, errors.New("there is no Postgres in /usr/lib/postgresql; `make bench` installs it")
	}
	dir, err := t.tempDir(t.dir)
	if err != nil {
		return nil, err
	}
	addr, err := proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	account, err := postgresAccount(dir)
	if err != nil {
		return nil, err
	}
	db := &database{ctx: t.ctx, bin: filepath.Dir(found[len(found)-1]), url: "postgres://postgres@" + addr.String() + "/postgres?sslmode=disable"}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := t.loadCores.Command(filepath.Join(db.bin, name), append(args, "-D", "data")...)
		cmd.Dir = dir
		cmd.SysProcAttr.Credential = account
		return cmd
	}
	if out, err := command("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("initdb: %w\n%s", err, out)
	}
	p, err := proc.Start(command("postgres", "-h", "127.0.0.1", "-p", strconv.Itoa(int(addr.Port())), "-k", "", "-c", "wal_level=logical"), dir)
	if err != nil {
		return nil, err
	}
	t.processes = append(t.processes, p)
	t.atClose(func() { p.Stop(syscall.SIGQUIT) })
	err = p.Await(t.ctx, func() (err error) {
		db.Conn, err = t.connectTo(db)
		return err
	})
	if err != nil {
		return nil, err
	}
	return db, db.exec(ordersTable)
}

// postgresAccount returns the account to run Postgres as, and gives dir to that account.
// It returns nil unless the bench runs as root, which Postgres refuses.
func postgresAccount(dir string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup("postgres")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(u.Uid) // Always decimal on Unix.
	gid, _ := strconv.Atoi(u.Gid)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, os.Chown(dir, uid, gid)
}

// connectTo returns a connection that ends with the trial.
func (t *trial) connectTo(db *database) (*pgx.Conn, error) {
	conn, err := pgx.Connect(t.ctx, db.url)
	if err == nil {
		t.atClose(func() { _ = conn.Close(context.Background()) })
	}
	return conn, err
}

// exec runs each statement as a transaction of its own.
func (db *database) exec(statements ...string) error {
	for _, sql := range statements {
		if _, err := db.Exec(db.ctx, sql); err != nil {
			return fmt.Errorf("%.100s: %w", sql, err)
		}
	}
	return nil
}

// args returns the arguments that make the gateway stream the orders.
func (db *database) args() []string { return []string{"--postgres", db.url, "--tables", "orders"} }
