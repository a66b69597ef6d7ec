package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
)

// profileOverlay writes the file with which go build adds a profiler to the gateway's main package.
func profileOverlay(dir string) (path string, err error) {
	text, err := json.Marshal(map[string]map[string]string{"Replace": {
		filepath.Join(checkout(), "cmd", "gateway", "bench_profiler.go"): filepath.Join(checkout(), "bench", "testdata", "profiler.go"),
	}})
	if err != nil {
		return "", err
	}
	path = filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, text, 0o644)
}

func (t *trial) startProfile(s *server) error {
	if !s.profiler.IsValid() {
		return nil
	}
	_, err := fetch(t.ctx, http.MethodGet, s.profiler, "/start", "")
	return err
}

// saveProfile writes SCENARIO-LABEL-RUN.cpu.prof, and the same for the heap.
func (t *trial) saveProfile(s *server, label string) error {
	if !s.profiler.IsValid() {
		return nil
	}
	if err := os.MkdirAll(t.profile, 0o755); err != nil {
		return err
	}
	for _, kind := range []string{"cpu", "heap"} {
		profile, err := fetch(t.ctx, http.MethodGet, s.profiler, "/"+kind, "")
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%s-%s-%d.%s.prof", t.scenario.name, strings.NewReplacer(" ", "-", ",", "").Replace(label), t.run+1, kind)
		if err := os.WriteFile(filepath.Join(t.profile, name), profile, 0o644); err != nil {
			return err
		}
	}
	return nil
}
