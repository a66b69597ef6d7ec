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

// build returns the paths of the Go servers, which are all built alike.
func build(ctx context.Context, o options) (map[string]string, error) {
	dir := filepath.Join(checkout(), ".tools", "bench")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	goBuild := func(module string, args ...string) error {
		cmd := exec.CommandContext(ctx, "go", append([]string{"build", "-trimpath"}, args...)...)
		cmd.Dir, cmd.Env = filepath.Join(checkout(), module), append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("go build: %w\n%s", err, out)
		}
		return nil
	}
	binaries := map[string]string{}
	for _, name := range []string{gateway, centrifuge, nats} {
		binaries[name] = filepath.Join(dir, name)
	}
	err := goBuild("bench", "-o", dir+"/", "./peers/...")
	switch {
	case err != nil:
	case o.gateway != "":
		binaries[gateway], err = filepath.Abs(o.gateway)
	case o.profile != "":
		var overlay string
		if overlay, err = profileOverlay(dir); err == nil {
			binaries[gateway] += "-profiled"
			err = goBuild(".", "-o", binaries[gateway], "-overlay", overlay, "./cmd/gateway")
		}
	default:
		err = goBuild(".", "-o", binaries[gateway], "./cmd/gateway")
	}
	return binaries, err
}
