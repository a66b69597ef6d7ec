package postgres

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
	bt "github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver/brokertest"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
	"github.com/ratatosk-gateway/ratatosk/pubsub/adaptertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, url string) pubsub.Adapter {
	t.Helper()
	return bt.Open(t, New, Config{URL: url})
}

func urlAt(addr string) string { return "postgres://postgres@" + addr + "/postgres?sslmode=disable" }

func TestSuite(t *testing.T) {
	pg := testserver.StartPostgres(t)
	adaptertest.Run(t, adaptertest.Harness{
		Addr:     pg.Addr(),
		New:      func(addr string) (pubsub.Adapter, error) { return New(Config{URL: urlAt(addr)}) },
		Kill:     func() { pg.Crash(t) },
		Restart:  func() { pg.Start(t) },
		TextOnly: true,
	})
}

func TestNotify(t *testing.T) {
	pg := testserver.StartPostgres(t)
	a := open(t, pg.URL())

	t.Run("CaseIsKeptAsPostgresKeepsIt", func(t *testing.T) {
		s := bt.Connect(t, a, "fooBar", "foobar")
		pg.Exec(t, `NOTIFY "fooBar", 'quoted'; NOTIFY fooBar, 'folded'`)
		s.Expect("fooBar", "quoted")
		s.Expect("foobar", "folded")
	})

	t.Run("AnyNameStaysAName", func(t *testing.T) {
		s := bt.Connect(t, a)
		rapid.Check(t, func(rt *rapid.T) {
			name := rapid.StringOfN(rapid.RuneFrom([]rune(`aA"';\-/* $1é`+"\n")), 1, 30, 63).Draw(rt, "name")
			bt.Must(t, s.Listen(t.Context(), name, ""))
			s.Echo(a, name)
			bt.Must(t, s.Unlisten(t.Context(), name))
		})
	})

	t.Run("Limits", func(t *testing.T) {
		name := strings.Repeat("n", 63)
		s := bt.Connect(t, a, name)
		bt.Refused(t, s.Listen(bt.Context(t), name+"n", ""), pubsub.InvalidChannel, "63")
		bt.Refused(t, bt.Publish(t, a, name+"n", ""), pubsub.InvalidChannel, "63")
		bt.Refused(t, bt.Publish(t, a, name, strings.Repeat("é", 4000)), pubsub.TooLarge, "8000")
		s.Echo(a, name)
	})

	t.Run("Encodings", func(t *testing.T) {
		for _, encoding := range []string{"latin1", "sql_ascii"} {
			pg.Exec(t, fmt.Sprintf("CREATE DATABASE %s ENCODING '%[1]s' LOCALE 'C' TEMPLATE template0", encoding))
		}
		latin := open(t, pg.URLFor("postgres", "latin1"))
		s := bt.Connect(t, latin, "é")
		bt.Refused(t, s.Listen(bt.Context(t), "日本", ""), pubsub.InvalidChannel, "encoding")
		bt.Refused(t, bt.Publish(t, latin, "é", "日本"), pubsub.InvalidMessage, "encoding")
		s.Echo(latin, "é")

		raw := open(t, pg.URLFor("postgres", "sql_ascii"))
		s = bt.Connect(t, raw, "x")
		c, err := dial(bt.Context(t), raw.(*adapter).config, discard{})
		bt.Must(t, err)
		defer c.close()
		_, err = c.query(bt.Context(t), "SELECT pg_notify('x', E'\\xff\\xfe')")
		bt.Must(t, err)
		s.Expect("x", "\xff\xfe")
	})

	t.Run("TerminatedSessionSaysWhy", func(t *testing.T) {
		s := bt.Connect(t, a, "x")
		pg.Exec(t, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'ratatosk'")
		bt.Refused(t, s.ExpectLost(""), pubsub.Unavailable, "57P01")
	})

	t.Run("Check", func(t *testing.T) {
		bt.Diagnosed(t, a, pubsub.OK, "came back")
		bt.Diagnosed(t, open(t, pg.URLFor("postgres", "absent")), pubsub.Failure, `CREATE DATABASE "absent"`)
		bt.Diagnosed(t, open(t, "postgres://absent:secret@"+pg.Addr()), pubsub.Failure, "right user")
		bt.Diagnosed(t, open(t, urlAt(fmt.Sprint("127.0.0.1:", testserver.FreePort(t)))), pubsub.Failure, "is running")
	})

	t.Run("Pooler", func(t *testing.T) {
		session := open(t, startPgBouncer(t, pg, "session"))
		bt.Diagnosed(t, session, pubsub.OK, "came back")
		bt.Connect(t, session, "x").Echo(session, "x")

		transaction := open(t, startPgBouncer(t, pg, "transaction"))
		bt.Diagnosed(t, transaction, pubsub.Failure, "pool_mode = session")
		_, err := transaction.Connect(bt.Context(t), discard{})
		bt.Refused(t, err, pubsub.Unavailable, "notifications do not come back")
	})

	t.Run("Standby", func(t *testing.T) {
		pg.Stop(t)
		pg.WriteFile(t, "standby.signal", nil)
		pg.Start(t)
		bt.Diagnosed(t, a, pubsub.Failure, "name the primary")
	})
}

func TestTLS(t *testing.T) {
	pg := testserver.StartPostgres(t)
	cert, key := testserver.Certificate(t)
	for name, file := range map[string]string{"server.crt": cert, "server.key": key} {
		pem, err := os.ReadFile(file)
		bt.Must(t, err)
		pg.WriteFile(t, name, pem)
	}
	pg.Exec(t, "ALTER SYSTEM SET ssl = on")
	pg.Restart(t)
	a := open(t, "postgres://postgres@"+pg.Addr()+"?sslmode=verify-full&sslrootcert="+cert)
	bt.Connect(t, a, "x").Echo(a, "x")
}

func TestBadConfigIsRefusedWithoutItsPassword(t *testing.T) {
	for _, c := range []Config{
		{}, {URL: "mysql://me:secret@h"}, {URL: "postgres://me:secret@h:port"}, {URL: "postgres://me:12/secret@h/db"},
		{URL: "postgres://me:secret@h?sslmode=maybe"}, {URL: "postgres://me:secret@h", PublisherConnections: -1},
	} {
		if _, err := New(c); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("New(%+v) = %v", c, err)
		}
	}
}

func startPgBouncer(t *testing.T, pg *testserver.Postgres, mode string) (url string) {
	host, port, _ := net.SplitHostPort(pg.Addr())
	listen := testserver.FreePort(t)
	file := filepath.Join(t.TempDir(), "pgbouncer.ini")
	bt.Must(t, os.WriteFile(file, fmt.Appendf(nil, `[databases]
postgres = host=%s port=%s user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = %s
`, host, port, listen, mode), 0o600))

	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program = "/usr/sbin/pgbouncer" // not on a user's PATH in Debian
	}
	cmd := exec.Command(program, file)
	if os.Geteuid() == 0 { // It refuses to run as root.
		cmd.Args = append(cmd.Args, "--user=nobody")
	}
	testserver.Start(t, cmd)
	addr := fmt.Sprint("127.0.0.1:", listen)
	testserver.Eventually(t, func() error {
		c, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		return c.Close()
	})
	return urlAt(addr)
}
