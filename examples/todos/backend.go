package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ratatosk-gateway/ratatosk/auth"
)

type backend struct {
	db      *pgxpool.Pool
	gateway string
	keys    auth.Config
}

// A refusal is an error that the user can fix, so its text is shown to the user.
type refusal string

func (r refusal) Error() string { return string(r) }

// asUser takes the user from the URL, unchecked. A real backend would check its own sign-in here.
func asUser(handle func(w http.ResponseWriter, r *http.Request, user int64) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		user, err := strconv.ParseInt(r.URL.Query().Get("user"), 10, 32)
		if err != nil {
			http.Error(w, "the user is a number, as in ?user=1", http.StatusBadRequest)
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, 16<<10)
		err = handle(w, r, user)
		if reason, ok := errors.AsType[refusal](err); ok {
			http.Error(w, string(reason), http.StatusBadRequest)
		} else if err != nil {
			log.Printf("%s: %q", r.Pattern, err)
			http.Error(w, "that failed; the backend's log says why", http.StatusInternalServerError)
		}
	}
}

// session gives a token that sees the user's rows and no others.
func (b *backend) session(w http.ResponseWriter, _ *http.Request, user int64) error {
	token, err := auth.Sign(b.keys, strconv.FormatInt(user, 10), 10*time.Minute, auth.Grant{
		Channel: "cdc:public.todos",
		Allow:   []auth.Right{auth.Subscribe},
		Filter:  fmt.Appendf(nil, `{"owner":%d}`, user),
	})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	return json.NewEncoder(w).Encode(map[string]string{"gateway": b.gateway, "token": token})
}

func (b *backend) add(_ http.ResponseWriter, r *http.Request, user int64) error {
	var todo struct{ Title string }
	if json.NewDecoder(r.Body).Decode(&todo) != nil {
		return refusal(`send JSON such as {"title":"Buy milk"}`)
	}
	return b.write(r, "INSERT INTO todos (owner, title) VALUES ($1, $2)", user, todo.Title)
}

func (b *backend) change(_ http.ResponseWriter, r *http.Request, user int64) error {
	var edit struct {
		Done  *bool
		Owner *int32
	}
	if json.NewDecoder(r.Body).Decode(&edit) != nil {
		return refusal(`send JSON such as {"done":true} or {"owner":2}`)
	}
	const sql = "UPDATE todos SET done = coalesce($3, done), owner = coalesce($4, owner) WHERE owner = $1 AND id = $2"
	return b.write(r, sql, user, idOf(r), edit.Done, edit.Owner)
}

func (b *backend) remove(_ http.ResponseWriter, r *http.Request, user int64) error {
	return b.write(r, "DELETE FROM todos WHERE owner = $1 AND id = $2", user, idOf(r))
}

// idOf returns the id in the path. If that is not a number it returns nil, which matches no row.
func idOf(r *http.Request) *int64 {
	id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
	if err != nil {
		return nil
	}
	return &id
}

func (b *backend) write(r *http.Request, sql string, args ...any) error {
	const checkViolation, nulInText = "23514", "22021"
	result, err := b.db.Exec(r.Context(), sql, args...)
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && (e.Code == checkViolation || e.Code == nulInText) {
		return refusal("a title has from 1 to 500 characters of text")
	}
	if err == nil && result.RowsAffected() == 0 {
		return refusal("that to-do is gone, or is someone else's")
	}
	return err
}
