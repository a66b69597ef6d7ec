package main

// The bench's -profile flag builds this file into the gateway, through an overlay.

import (
	"bytes"
	"log"
	"net/http"
	"os"
	"runtime"
	"runtime/pprof"
)

func init() {
	var cpu bytes.Buffer
	mux := http.NewServeMux()
	mux.HandleFunc("/start", func(w http.ResponseWriter, _ *http.Request) {
		cpu.Reset()
		if err := pprof.StartCPUProfile(&cpu); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	})
	mux.HandleFunc("/cpu", func(w http.ResponseWriter, _ *http.Request) {
		pprof.StopCPUProfile()
		w.Write(cpu.Bytes())
	})
	mux.HandleFunc("/heap", func(w http.ResponseWriter, _ *http.Request) {
		runtime.GC()
		pprof.WriteHeapProfile(w)
	})
	if addr := os.Getenv("BENCH_PROFILER"); addr != "" {
		go func() { log.Fatal(http.ListenAndServe(addr, mux)) }()
	}
}
