// Package packaging tests the ways in which the gateway reaches its users: archives, go install and the image.
package packaging

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

// run fails the test unless the command succeeds, and returns what it printed.
func run(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// launch starts a binary in an empty directory, with no environment but env.
func launch(t *testing.T, binary string, env []string, args ...string) (p *testserver.Process, dir string) {
	t.Helper()
	cmd := exec.Command(binary, args...)
	cmd.Dir, cmd.Env = filepath.Join(t.TempDir(), "a directory é"), append([]string{}, env...)
	if err := os.Mkdir(cmd.Dir, 0o700); err != nil {
		t.Fatal(err)
	}
	return testserver.Start(t, cmd), cmd.Dir
}

// checkStandsAlone has a binary serve its files and a message, with nothing beside it.
func checkStandsAlone(t *testing.T, binary string) {
	t.Helper()
	g, dir := harness.New(t), ""
	g.Process, dir = launch(t, binary, nil, "--listen", g.Addr())
	g.AwaitReady()
	for _, path := range []string{"/", "/docs", "/client.js", "/openapi.yaml"} {
		if len(g.Get(path).Body) == 0 {
			t.Errorf("%s is empty", path)
		}
	}
	run(t, dir, nil, binary, "pub", "--url", g.URL, "news", "hello")
	if got := run(t, dir, nil, binary, "sub", "--url", g.URL, "news", "--since", "oldest", "--limit", "1", "-o", "data"); got != "\"hello\"\n" {
		t.Errorf("sub printed %q", got)
	}
	g.Stop()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 || entries[0].Name() != "data" {
		t.Errorf("it left %v (%v), want only data", entries, err)
	}
}

func checkVersion(t *testing.T, binary, version string) {
	t.Helper()
	if got := run(t, "", nil, binary, "version"); !strings.HasPrefix(got, "ratatosk "+version+" ") {
		t.Errorf("got %q, want version %s", got, version)
	}
}

func checkStatic(t *testing.T, binary string) {
	t.Helper()
	file, err := elf.Open(binary)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if libraries, err := file.ImportedLibraries(); err != nil || len(libraries) > 0 {
		t.Errorf("it needs %v (%v)", libraries, err)
	}
}
