package core

import (
	"context"
	"log/slog"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

// Storage is everything that a gateway keeps in its store.
type Storage struct {
	Store    store.Store
	Log      *eventlog.Log
	State    *store.Mirror // definitions, groups' settings and revocations
	Live     *store.Mirror // heartbeats, leases and rosters
	Progress *store.Bucket // the positions of sources, groups and forwards
}

// OpenStorage opens or makes the streams. Nothing is read or written until a [Core] has been started on them.
func OpenStorage(ctx context.Context, s store.Store, retention eventlog.Retention, logger *slog.Logger) (*Storage, error) {
	state, err := store.OpenBucket(ctx, s, "state", false)
	if err != nil {
		return nil, err
	}
	progress, err := store.OpenBucket(ctx, s, "progress", false)
	if err != nil {
		return nil, err
	}
	live, err := store.OpenBucket(ctx, s, "live", true)
	if err != nil {
		return nil, err
	}
	log, err := eventlog.Open(ctx, s, progress, retention, logger)
	if err != nil {
		return nil, err
	}
	return &Storage{Store: s, Log: log, State: store.NewMirror(state, logger), Live: store.NewMirror(live, logger), Progress: progress}, nil
}
