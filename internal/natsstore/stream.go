package natsstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/backoff"
)

const (
	formatKey = "ratatosk.format"

	// A cluster that is still starting gets this long to offer three servers.
	replicaPatience = 15 * time.Second

	codeNoPeers        jetstream.ErrorCode = 10005
	codeNoResources    jetstream.ErrorCode = 10047
	codeNotClustered   jetstream.ErrorCode = 10074
	codeInvalidConfig  jetstream.ErrorCode = 10052
	codeSubjectOverlap jetstream.ErrorCode = 10065
)

// A Stream is a JetStream stream of this installation.
type Stream struct {
	Name     string
	Metadata map[string]string // as it was when the stream was made

	conn *Conn
}

// Bounds are the sequence numbers of a stream's first and last messages. First
// is Last+1 in an empty stream.
type Bounds struct {
	First, Last uint64
	Bytes       uint64
}

// Stream opens the stream that holds the subjects under name, makes it if there
// is none, and brings its limits in line with cfg. Nodes may do so at the same time.
func (c *Conn) Stream(ctx context.Context, name string, cfg jetstream.StreamConfig) (*Stream, error) {
	cfg.Name, cfg.Subjects = c.opts.Prefix+"_"+name, []string{c.Subject(name + ".>")}
	if cfg.Metadata == nil {
		cfg.Metadata = map[string]string{}
	}
	cfg.Metadata[formatKey] = Format
	if cfg.Replicas = c.opts.Replicas; cfg.Replicas == 0 {
		cfg.Replicas = 3
	}
	for began := time.Now(); ; {
		found, err := c.ensure(ctx, cfg)
		if err == nil {
			if format := found.Metadata[formatKey]; format != Format {
				return nil, fmt.Errorf("stream %s has format %.20q, and this release reads %s; run the release that wrote it, or set another cluster.prefix", cfg.Name, format, Format)
			}
			return &Stream{Name: cfg.Name, Metadata: found.Metadata, conn: c}, nil
		}
		code := errorCode(err)
		fewer := c.opts.Replicas == 0 && cfg.Replicas > 1
		switch {
		case fewer && code == codeNotClustered:
			cfg.Replicas = 1
			continue
		case fewer && code == codeNoPeers && time.Since(began) > replicaPatience:
			cfg.Replicas--
			c.opts.Log.Warn("too few NATS servers for three replicas", "stream", cfg.Name, "replicas", cfg.Replicas)
			continue
		case code == codeNoResources:
			return nil, fmt.Errorf("open stream %s: %w; lower --retention-size, or raise the servers' max_file_store", cfg.Name, err)
		case errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
			return nil, fmt.Errorf("open stream %s: %w; start the NATS servers with --jetstream", cfg.Name, err)
		case c.Embedded(), code == codeNotClustered, code == codeInvalidConfig, code == codeSubjectOverlap:
			return nil, fmt.Errorf("open stream %s: %w", cfg.Name, err)
		}
		if !backoff.Sleep(ctx, backoff.Brief.Delay(0)) {
			return nil, fmt.Errorf("open stream %s: %w; check that the NATS servers run with --jetstream, and that most are up", cfg.Name, err)
		}
	}
}

func (c *Conn) ensure(ctx context.Context, want jetstream.StreamConfig) (jetstream.StreamConfig, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*c.Patience())
	defer cancel()
	s, err := c.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if _, err = c.js.CreateStream(ctx, want); err == nil {
			s, err = c.js.Stream(ctx, want.Name) // Another node's may have won.
		}
	}
	if err != nil {
		return want, err
	}
	info := s.CachedInfo()
	if !c.Embedded() && info.Config.Replicas > 1 && (info.Cluster == nil || info.Cluster.Leader == "") {
		return want, errors.New("it has no leader")
	}
	have := info.Config
	if have.Metadata[formatKey] != Format {
		return have, nil
	}
	if want.MaxBytes == 0 {
		want.MaxBytes = have.MaxBytes
	}
	if want.Duplicates == 0 {
		want.Duplicates = have.Duplicates
	}
	if c.opts.Replicas == 0 {
		want.Replicas = have.Replicas
	}
	if have.MaxAge != want.MaxAge || have.MaxBytes != want.MaxBytes || have.Replicas != want.Replicas {
		have.MaxAge, have.MaxBytes, have.Duplicates, have.Replicas = want.MaxAge, want.MaxBytes, want.Duplicates, want.Replicas
		_, err = c.js.UpdateStream(ctx, have)
	}
	return have, err
}

// SetMetadata changes one entry of the stream's metadata. Nodes that are running do not notice.
func (s *Stream) SetMetadata(ctx context.Context, key, value string) error {
	found, err := s.conn.js.Stream(ctx, s.Name)
	if err != nil {
		return err
	}
	cfg := found.CachedInfo().Config
	cfg.Metadata[key] = value
	_, err = s.conn.js.UpdateStream(ctx, cfg)
	return err
}

func errorCode(err error) jetstream.ErrorCode {
	if e, ok := errors.AsType[*jetstream.APIError](err); ok {
		return e.ErrorCode
	}
	return 0
}

// Bounds asks the stream's leader. The answer is no older than the call.
func (s *Stream) Bounds(ctx context.Context) (Bounds, error) { return s.conn.bounds.Do(ctx, s.Name) }

func (c *Conn) askBounds(ctx context.Context, stream string) (Bounds, error) {
	var info struct {
		State struct {
			First uint64 `json:"first_seq"`
			Last  uint64 `json:"last_seq"`
			Bytes uint64 `json:"bytes"`
		} `json:"state"`
		Cluster *struct {
			Leader string `json:"leader"`
		} `json:"cluster"`
	}
	if err := c.api(ctx, "STREAM.INFO."+stream, nil, &info); err != nil {
		return Bounds{}, err
	}
	if info.Cluster != nil && info.Cluster.Leader == "" && c.NATS.ConnectedClusterName() != "" {
		return Bounds{}, errors.New("NATS is electing a leader")
	}
	return Bounds{First: max(info.State.First, 1), Last: info.State.Last, Bytes: info.State.Bytes}, nil
}
