package browser

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
)

// copyProgram copies a directory of testdata, so that nothing is generated in the checkout.
func copyProgram(t *testing.T, name string) string {
	t.Helper()
	dir := t.TempDir()
	if err := noteSources(); err != nil {
		t.Fatal(err)
	}
	if err := os.CopyFS(dir, os.DirFS(filepath.Join("testdata", name))); err != nil {
		t.Fatal(err)
	}
	return dir
}

// Both programs make the same calls, and print what came back.
const sdkOutput = `defined orders/eu: Orders
published at a cursor: true
repeated at the same: true
history: 1 {"id":7}
refused: 422 invalid_message
batch: orders/eu read_only
group: workers 3
no key: 401 unauthorized
`

func TestTypeScriptSDK(t *testing.T) {
	g, dir := harness.Start(t, harness.Keyed), copyProgram(t, "tssdk")
	modules := filepath.Join(harness.Root(), "node_modules")
	if err := os.Symlink(modules, filepath.Join(dir, "node_modules")); err != nil {
		t.Fatal(err)
	}
	document := harness.WriteFile(t, "openapi.yaml", g.Get("/openapi.yaml").Body)
	run(t, dir, filepath.Join(modules, ".bin", "openapi-typescript"), document, "--output", "schema.ts")
	run(t, dir, filepath.Join(modules, ".bin", "tsc"), "--strict", "--target", "es2022", "--module", "nodenext", "main.mts")
	if got := run(t, dir, "node", "main.mjs", g.URL, harness.APIKey); got != sdkOutput {
		t.Errorf("the program printed:\n%s\nwant:\n%s", got, sdkOutput)
	}
}

func TestGoSDK(t *testing.T) {
	g, dir := harness.Start(t, harness.Keyed), copyProgram(t, "gosdk")
	document := harness.WriteFile(t, "openapi.yaml", g.Get("/openapi.yaml").Body)
	run(t, dir, "go", "tool", "oapi-codegen", "-generate", "types,client", "-package", "main", "-o", "sdk.go", document)
	run(t, dir, "go", "build", "-o", "program", ".")
	if got := run(t, dir, "./program", g.URL, harness.APIKey); got != sdkOutput {
		t.Errorf("the program printed:\n%s\nwant:\n%s", got, sdkOutput)
	}
}
