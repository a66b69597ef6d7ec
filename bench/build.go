package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
)

// checkout returns the root of the checkout that the bench was built in.
func checkout() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Dir(filepath.Dir(file))
}

// build builds the Go servers, all with the same flags, and returns their paths by name.
func build(ctx context.Context, o options) (map[string]string, error) {
	dir := filepath.Join(checkout(), ".tools", "bench")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	goBuild := func(module string, args ...string) error {
		cmd := exec.CommandContext(ctx, "go", append([]string{"build", "-trimpath"}, args...)...)
		cmd.Dir = filepath.Join(checkout(), module)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("go build: %w\n%s", err, out)
		}
		return nil
	}
	binaries := map[string]string{}
	for _, name := range []string{gateway, centrifuge, nats} {
		binaries[name] = filepath.Join(dir, name)
	}
	if err := goBuild("bench", "-o", dir+"/", "./peers/..."); err != nil {
		return nil, err
	}
	switch {
	case o.gateway != "":
		path, err := filepath.Abs(o.gateway)
		binaries[gateway] = path
		return binaries, err
	case o.profile != "":
		overlay, err := profileOverlay(dir)
		if err != nil {
			return nil, err
		}
		binaries[gateway] += "-profiled"
		return binaries, goBuild(".", "-o", binaries[gateway], "-overlay", overlay, "./cmd/gateway")
	}
	return binaries, goBuild(".", "-o", binaries[gateway], "./cmd/gateway")
}
