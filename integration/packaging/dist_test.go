package packaging

import (
	"archive/zip"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/fstest"

	"github.com/ratatosk-gateway/ratatosk/internal/testkit/harness"
	"github.com/ratatosk-gateway/ratatosk/internal/testkit/testserver"
)

const version = "v1.2.3-test"

// dist runs the script of a checkout, verifies the checksums, and returns the directory of the archives.
func dist(t *testing.T, checkout, target string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "a dist")
	run(t, checkout, []string{"DIST=" + dir, "VERSION=" + version, "TARGETS=" + target}, "make", "dist")
	run(t, dir, nil, "sha256sum", "--strict", "-c", "ratatosk_"+version+"_checksums.txt")
	return dir
}

func TestTheArchiveForThisSystem(t *testing.T) {
	testserver.Needed(t)
	dir, name := dist(t, harness.Root(), "linux/"+runtime.GOARCH), "ratatosk_"+version+"_linux_"+runtime.GOARCH
	run(t, dir, nil, "tar", "-xzf", name+".tar.gz")
	binary := filepath.Join(dir, name, "gateway")
	checkVersion(t, binary, version)
	checkStatic(t, binary)
	checkStandsAlone(t, binary)
}

// Building the gateway for another system takes minutes, so this packs an empty program.
func TestTheLayoutOfAnArchiveForWindows(t *testing.T) {
	testserver.Needed(t)
	checkout := t.TempDir()
	run(t, harness.Root(), nil, "cp", "-R", "Makefile", "LICENSE", "openapi.yaml", "docs", "scripts", checkout)
	err := os.CopyFS(checkout, fstest.MapFS{
		"go.mod":              {Data: []byte("module empty\n")},
		"cmd/gateway/main.go": {Data: []byte("package main\nfunc main() {}\n")},
	})
	if err != nil {
		t.Fatal(err)
	}
	name := "ratatosk_" + version + "_windows_amd64"
	archive, err := zip.OpenReader(filepath.Join(dist(t, checkout, "windows/amd64"), name+".zip"))
	if err != nil {
		t.Fatal(err)
	}
	defer archive.Close()
	for _, file := range []string{"gateway.exe", "LICENSE"} {
		if _, err := fs.Stat(archive, name+"/"+file); err != nil {
			t.Error(err)
		}
	}
}

func TestGoInstallInAFreshClone(t *testing.T) {
	testserver.Needed(t)
	clone, bin := filepath.Join(t.TempDir(), "clone"), t.TempDir()
	run(t, "", nil, "git", "clone", "--quiet", harness.Root(), clone)
	// These settings share the build cache with the archives.
	run(t, clone, []string{"GOBIN=" + bin, "CGO_ENABLED=0"}, "go", "install", "-trimpath", "./cmd/gateway")
	if err := os.RemoveAll(clone); err != nil {
		t.Fatal(err)
	}
	checkStandsAlone(t, filepath.Join(bin, "gateway"))
}
