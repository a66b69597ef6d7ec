package natsstore

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/singleflight"
)

// tombstoneLife is how long a deletion stays visible to mirrors. One that was
// away for longer has lost its tail, and loads everything again.
const tombstoneLife = 5 * time.Minute

// A Bucket is a key-value store: a stream that keeps the last message of each
// subject. Reads go to the leader, so they are never stale.
type Bucket struct {
	*Stream
	subject string
	durable bool
	once    singleflight.Group
}

// Bucket opens a bucket. A volatile one holds what dies with the gateways, and need not reach a disk.
func (c *Conn) Bucket(ctx context.Context, name string, volatile bool) (*Bucket, error) {
	cfg := jetstream.StreamConfig{MaxMsgsPerSubject: 1, AllowMsgTTL: true}
	if volatile && c.Embedded() {
		cfg.Storage = jetstream.MemoryStorage
	}
	s, err := c.Stream(ctx, name, cfg)
	if err != nil {
		return nil, err
	}
	return &Bucket{Stream: s, subject: c.Subject(name + "."), durable: !volatile}, nil
}

// Key returns a key of the given kind for any names, whatever they hold.
func Key(kind string, names ...string) string {
	h := sha256.New()
	for _, name := range names {
		h.Write(strconv.AppendInt(nil, int64(len(name)), 10))
		h.Write([]byte(":" + name))
	}
	return kind + "." + base64.RawURLEncoding.EncodeToString(h.Sum(nil)[:18])
}

// Get returns a key's value, nil if it has none, and the revision to give to Swap.
func (b *Bucket) Get(ctx context.Context, key string) (value []byte, revision uint64, err error) {
	m, err := b.Last(ctx, b.subject+key)
	if len(m.Data) == 0 {
		m.Data = nil
	}
	return m.Data, m.Seq, Unavailable(err)
}

// Put stores a value, which expires after ttl unless that is zero.
func (b *Bucket) Put(ctx context.Context, key string, value []byte, ttl time.Duration) (revision uint64, err error) {
	header := nats.Header{}
	if ttl > 0 {
		header.Set(jetstream.MsgTTLHeader, max(ttl, time.Second).String())
	}
	return b.write(ctx, key, value, header)
}

// Swap stores a value if the key still has the given revision, and else returns [ErrConflict].
func (b *Bucket) Swap(ctx context.Context, key string, value []byte, revision uint64) (uint64, error) {
	return b.write(ctx, key, value, nats.Header{jetstream.ExpectedLastSubjSeqHeader: {strconv.FormatUint(revision, 10)}})
}

// Delete removes a key.
func (b *Bucket) Delete(ctx context.Context, key string) (revision uint64, err error) {
	return b.Put(ctx, key, nil, tombstoneLife)
}

func (b *Bucket) write(ctx context.Context, key string, value []byte, header nats.Header) (uint64, error) {
	if err := b.conn.CheckSize(len(value)); err != nil {
		return 0, err
	}
	if b.durable {
		if err := b.conn.CheckRoom(len(value)); err != nil {
			return 0, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, b.conn.Patience())
	defer cancel()
	reply, err := b.conn.NATS.RequestMsgWithContext(ctx, &nats.Msg{Subject: b.subject + key, Header: header, Data: value})
	if err != nil {
		return 0, Unavailable(err)
	}
	ack, err := ParseAck(reply)
	if errors.Is(err, ErrConflict) {
		return 0, err
	}
	return ack.Seq, Unavailable(err)
}

// Once calls fn unless a call with the same key succeeded within ttl. Calls that
// overlap, or a crash, can make it run twice; they never make it not run at all.
func (b *Bucket) Once(ctx context.Context, key string, ttl time.Duration, fn func() error) error {
	_, err, _ := b.once.Do(key, func() (any, error) {
		done, _, err := b.Get(ctx, key)
		if err == nil && done == nil {
			if err = fn(); err == nil {
				_, _ = b.Put(context.WithoutCancel(ctx), key, []byte("1"), ttl) // The deed is done, and that is what the caller asked.
			}
		}
		return nil, err
	})
	return err
}
