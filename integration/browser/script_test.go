// Package browser tests what JavaScript and generated SDKs see of the gateway. Each test
// starts real servers, and hands them to a Node script of this directory.
package browser

import (
	"context"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// Actions are what a script may ask of its test, by name. Each takes text and returns a value for JSON.
type actions map[string]func(argument string) any

// gatewayActions kill and start a gateway, and with a database run SQL.
func gatewayActions(t *testing.T, g *harness.Gateway, pg *testserver.Postgres) actions {
	return actions{
		"kill":  func(string) any { g.Kill(); return nil },
		"start": func(string) any { g.Start(); return nil },
		"sql":   func(sql string) any { pg.Exec(t, sql); return nil },
		"select": func(query string) any {
			var rows string
			conn := pg.Connect(t)
			defer conn.Close(t.Context())
			err := conn.QueryRow(t.Context(), "SELECT coalesce(jsonb_agg(q), '[]')::text FROM ("+query+") q").Scan(&rows)
			if err != nil {
				t.Fatalf("%s: %v", query, err)
			}
			return json.RawMessage(rows)
		},
	}
}

// noteSources shows `go test` the files that child processes read, so that it reuses no result after they change.
var noteSources = sync.OnceValue(func() error {
	return filepath.WalkDir(harness.Root(), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != harness.Root() && (entry.Name() == "node_modules" || strings.HasPrefix(entry.Name(), ".")):
			return filepath.SkipDir
		}
		_, _ = os.Stat(path) // Only the call counts.
		return nil
	})
})

// runScript runs a Node script to its end, and does what it asks for on the test's own goroutine.
func runScript(t *testing.T, script string, g *harness.Gateway, do actions, env ...string) {
	t.Helper()
	if err := noteSources(); err != nil {
		t.Fatal(err)
	}
	type order struct {
		name, argument string
		result         chan any
	}
	orders := make(chan order)
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
	control := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		argument, _ := io.ReadAll(r.Body) // A short one fails in its action.
		o := order{r.URL.Path[1:], string(argument), make(chan any, 1)}
		select {
		case orders <- o:
		case <-ctx.Done():
		}
		select {
		case result := <-o.result:
			_ = json.NewEncoder(w).Encode(result) // The script notices.
		case <-ctx.Done():
		}
	}))
	defer control.Close()
	defer cancel()

	cmd := exec.Command("node", "--test-reporter=spec", script)
	cmd.Env = append(os.Environ(), append(env, "GATEWAY_URL="+g.URL, "CONTROL_URL="+control.URL)...)
	node := testserver.Start(t, cmd)
	for {
		select {
		case o := <-orders:
			if do[o.name] == nil {
				t.Fatalf("%s asked for %q, which its test does not offer", script, o.name)
			}
			o.result <- do[o.name](o.argument)
		case <-ctx.Done():
			t.Fatalf("%s has not ended:\n%s", script, node.Output())
		case <-node.Done():
			if t.Log(node.Output()); node.ExitCode() != 0 {
				t.Fatalf("%s ended with status %d", script, node.ExitCode())
			}
			return
		}
	}
}

// run runs a program in a directory, and returns what it printed.
func run(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}
