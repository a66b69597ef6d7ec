// Command chat serves a chat page and signs its tokens. Messages and presence go through the gateway alone.
package main

import (
	"embed"
	"encoding/json"
	"flag"
	"io/fs"
	"log"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/auth"
)

//go:embed public
var public embed.FS

func main() {
	listen := flag.String("listen", "127.0.0.1:3001", "where to serve the page")
	address := flag.String("gateway", "http://127.0.0.1:8080", "the gateway, as browsers reach it")
	flag.Parse()
	gateway := strings.TrimSuffix(*address, "/")
	keys := auth.Config{JWTSecret: os.Getenv("GATEWAY_JWT_SECRET")}
	if keys.JWTSecret == "" {
		log.Fatal("set GATEWAY_JWT_SECRET, to the same value as for the gateway")
	}
	files, err := fs.Sub(public, "public")
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /client.js", http.RedirectHandler(gateway+"/client.js", http.StatusFound))
	mux.Handle("GET /api/session", session(gateway, keys))

	log.Printf("open http://%s/ in two windows", *listen)
	server := &http.Server{Addr: *listen, Handler: mux, ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// session gives a token to whoever the URL names. A real backend would check its own sign-in here.
func session(gateway string, keys auth.Config) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name := strings.TrimSpace(r.URL.Query().Get("name"))
		if name == "" || utf8.RuneCountInString(name) > 40 {
			http.Error(w, "a name has from 1 to 40 characters", http.StatusBadRequest)
			return
		}
		grant := auth.Grant{Channel: "chat:*", Allow: []auth.Right{auth.Subscribe, auth.Publish, auth.Presence}}
		token, err := auth.Sign(keys, name, 10*time.Minute, grant)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		// Writing fails only if the browser has gone, and then there is nobody to tell.
		_ = json.NewEncoder(w).Encode(map[string]string{"gateway": gateway, "token": token})
	}
}
