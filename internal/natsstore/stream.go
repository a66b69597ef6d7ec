package natsstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
	"github.com/ratatosk-gateway/ratatosk/internal/store"
)

const (
	formatKey = "ratatosk.format"
	// A cluster that is still starting gets this long to offer three servers.
	replicaTimeout = 15 * time.Second

	codeNoPeers        jetstream.ErrorCode = 10005
	codeNoResources    jetstream.ErrorCode = 10047
	codeNotClustered   jetstream.ErrorCode = 10074
	codeInvalidConfig  jetstream.ErrorCode = 10052
	codeSubjectOverlap jetstream.ErrorCode = 10065
)

// A stream implements [store.Stream].
type stream struct {
	store    *Store
	name     string // in JetStream
	prefix   string // of its subjects in JetStream
	volatile bool
	metadata map[string]string
}

// Stream implements [store.Store]. Several nodes may open a stream at the same time.
func (s *Store) Stream(ctx context.Context, name string, opts store.StreamOptions) (store.Stream, error) {
	opened := &stream{store: s, name: s.opts.Prefix + "_" + name, prefix: s.subject(name + "."), volatile: opts.Volatile}
	found, err := s.ensurePatiently(ctx, opened.config(opts))
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", opened.name, err)
	}
	if format := found.Metadata[formatKey]; format != Format {
		return nil, fmt.Errorf("stream %s has format %.20q, and this release reads %s; run the release that wrote it, or set another cluster.prefix", opened.name, format, Format)
	}
	opened.metadata = found.Metadata
	return opened, nil
}

func (s *stream) config(opts store.StreamOptions) jetstream.StreamConfig {
	config := jetstream.StreamConfig{
		Name:       s.name,
		Subjects:   []string{s.prefix + ">"},
		MaxAge:     opts.MaxAge,
		MaxBytes:   opts.MaxBytes,
		Duplicates: opts.IDLife,
		Replicas:   cmp.Or(s.store.opts.Replicas, 3),
		Metadata:   map[string]string{formatKey: Format},
	}
	maps.Copy(config.Metadata, opts.Metadata)
	if opts.LastOnly {
		config.MaxMsgsPerSubject = 1
		config.AllowMsgTTL = true
	} else {
		config.AllowDirect = true
		config.AllowAtomicPublish = true
	}
	if opts.Volatile && !s.store.Shared() {
		config.Storage = jetstream.MemoryStorage
	}
	return config
}

// ensurePatiently waits for a cluster that is starting. Unless the operator has set
// the number of replicas, it makes do with as many as the cluster has servers for.
func (s *Store) ensurePatiently(ctx context.Context, want jetstream.StreamConfig) (found jetstream.StreamConfig, err error) {
	const checkServers = "check that the NATS servers run with --jetstream, and that most are up"
	began := time.Now()
	for attempt := range backoff.Brief.Attempts(ctx) {
		found, err = s.ensure(ctx, want)
		code := errorCode(err)
		fewerWillDo := s.opts.Replicas == 0 && want.Replicas > 1
		if fewerWillDo && code == codeNotClustered {
			want.Replicas = 1
			return s.ensurePatiently(ctx, want)
		}
		switch {
		case err == nil:
			return found, nil
		case fewerWillDo && code == codeNoPeers && time.Since(began) > replicaTimeout:
			want.Replicas--
			s.opts.Logger.Warn("too few NATS servers for three replicas", "stream", want.Name, "replicas", want.Replicas)
		case code == codeNoResources:
			return found, fmt.Errorf("%w; lower --retention-size, or raise the servers' max_file_store", err)
		case errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
			return found, fmt.Errorf("%w; start the NATS servers with --jetstream", err)
		case !s.Shared(), code == codeNotClustered, code == codeInvalidConfig, code == codeSubjectOverlap:
			return found, err
		case attempt.Failures%20 == 19:
			s.opts.Logger.Warn("waiting for JetStream; "+checkServers, "stream", want.Name, "error", err)
		}
	}
	return found, fmt.Errorf("%w; %s", err, checkServers)
}

// ensure makes a stream or updates its limits, and returns its configuration.
func (s *Store) ensure(ctx context.Context, want jetstream.StreamConfig) (jetstream.StreamConfig, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*s.Timeout())
	defer cancel()
	found, err := s.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if _, err := s.js.CreateStream(ctx, want); err != nil {
			return want, err
		}
		found, err = s.js.Stream(ctx, want.Name) // Another node may have made it first, with other metadata.
	}
	if err != nil {
		return want, err
	}
	info := found.CachedInfo()
	if info.Config.Replicas > 1 && (info.Cluster == nil || info.Cluster.Leader == "") {
		return want, errors.New("it has no leader")
	}
	have := info.Config
	if have.Metadata[formatKey] != Format {
		return have, nil // It belongs to another release, so it is left as it is.
	}
	updated := have
	updated.MaxAge = want.MaxAge
	updated.MaxBytes = cmp.Or(want.MaxBytes, have.MaxBytes)
	updated.Duplicates = cmp.Or(want.Duplicates, have.Duplicates)
	updated.Replicas = cmp.Or(s.opts.Replicas, have.Replicas)
	if updated.MaxAge != have.MaxAge || updated.MaxBytes != have.MaxBytes || updated.Replicas != have.Replicas {
		_, err = s.js.UpdateStream(ctx, updated)
	}
	return updated, err
}

func errorCode(err error) jetstream.ErrorCode {
	if e, ok := errors.AsType[*jetstream.APIError](err); ok {
		return e.ErrorCode
	}
	return 0
}

// Metadata implements [store.Stream].
func (s *stream) Metadata(key string) string { return s.metadata[key] }

// SetMetadata implements [store.Stream].
func (s *stream) SetMetadata(ctx context.Context, key, value string) error {
	found, err := s.store.js.Stream(ctx, s.name)
	if err != nil {
		return err
	}
	config := found.CachedInfo().Config
	config.Metadata[key] = value
	_, err = s.store.js.UpdateStream(ctx, config)
	return err
}

// Bounds implements [store.Stream]. Concurrent callers share one question to the leader.
func (s *stream) Bounds(ctx context.Context) (store.Bounds, error) {
	return s.store.bounds.Do(ctx, s.name)
}

func (s *Store) askBounds(ctx context.Context, name string) (store.Bounds, error) {
	found, err := s.js.Stream(ctx, name)
	if err != nil {
		return store.Bounds{}, err
	}
	info := found.CachedInfo()
	if info.Cluster != nil && info.Cluster.Leader == "" && s.conn.ConnectedClusterName() != "" {
		return store.Bounds{}, errors.New("NATS is electing a leader")
	}
	return store.Bounds{First: max(info.State.FirstSeq, 1), Last: info.State.LastSeq, Bytes: info.State.Bytes}, nil
}
