// Command todos is the backend of a shared to-do list. It signs tokens and writes
// rows. It has no route that reads them: pages get their rows from the gateway.
package main

import (
	"context"
	"embed"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ratatosk-gateway/ratatosk/auth"
)

var (
	//go:embed public
	public embed.FS
	//go:embed schema.sql
	schema string
)

func main() {
	listen := flag.String("listen", "127.0.0.1:3000", "where to serve the page")
	gateway := flag.String("gateway", "http://127.0.0.1:8080", "the gateway, as browsers reach it")
	flag.Parse()
	log.Fatal(run(*listen, strings.TrimSuffix(*gateway, "/")))
}

func run(listen, gateway string) error {
	secret := os.Getenv("GATEWAY_JWT_SECRET")
	database := os.Getenv("GATEWAY_POSTGRES")
	if secret == "" || database == "" {
		return errors.New("set GATEWAY_JWT_SECRET and GATEWAY_POSTGRES, to the same values as for the gateway")
	}
	db, err := pgxpool.New(context.Background(), database)
	if err != nil {
		return errors.New("GATEWAY_POSTGRES is no database URL; write it like postgres://localhost/app")
	}
	defer db.Close()
	if _, err := db.Exec(context.Background(), schema); err != nil {
		return fmt.Errorf("make the table: %w", err)
	}
	files, err := fs.Sub(public, "public")
	if err != nil {
		return err
	}

	b := &backend{db: db, gateway: gateway, keys: auth.Config{JWTSecret: secret}}
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /client.js", http.RedirectHandler(gateway+"/client.js", http.StatusFound))
	mux.Handle("GET /api/session", asUser(b.session))
	mux.Handle("POST /api/todos", asUser(b.add))
	mux.Handle("PATCH /api/todos/{id}", asUser(b.change))
	mux.Handle("DELETE /api/todos/{id}", asUser(b.remove))

	log.Printf("open http://%s/?user=1 and http://%[1]s/?user=2", listen)
	server := &http.Server{Addr: listen, Handler: http.NewCrossOriginProtection().Handler(mux), ReadTimeout: 10 * time.Second}
	return server.ListenAndServe()
}
