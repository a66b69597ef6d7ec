package cdc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/jackc/pglogrepl"

	"github.com/ratatosk-gateway/ratatosk/cdc/internal/change"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// postgresEpoch is the start of the year 2000, in Unix microseconds.
const postgresEpoch = 946_684_800_000_000

// A decoder turns pgoutput's messages into events.
type decoder struct {
	*session
	start     progress // what the log held already
	at        progress // the latest change
	xid       uint32   // zero between transactions
	committed int64    // the latest transaction's time, in microseconds since the postgresEpoch
	relations map[uint32]*relation
	announced *relation // what the previous message described, if anything

	row     change.Row
	encoder change.Encoder
	// Events and their data are cut from shared blocks, to spare the allocator.
	events []event.Event
	data   []byte
}

func (c *session) decode(ctx context.Context, start progress) error {
	defer context.AfterFunc(ctx, c.wire.interrupt)()
	d := &decoder{session: c, start: start, relations: make(map[uint32]*relation), encoder: change.Encoder{Limit: c.maxEvent}}
	for {
		message, err := c.wire.receive()
		if sqlState(err) == unknownObject {
			// Postgres decodes a change with the catalog of its time, so no retry gets past this one.
			c.undecodable.Store(true)
		}
		if err == nil {
			err = d.handle(ctx, message)
		}
		if err != nil {
			return fmt.Errorf("replication: %w", err)
		}
	}
}

func (d *decoder) handle(ctx context.Context, message []byte) error {
	switch message[0] {
	case pglogrepl.PrimaryKeepaliveMessageByteID:
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(message[1:])
		if err == nil && d.xid == 0 {
			d.wire.setBehind(false)
			d.queue.advance(keepalive.ServerWALEnd, keepalive.ReplyRequested)
		}
		return err
	case pglogrepl.XLogDataByteID:
		const header = 25 // The tag, the record's position, the server's, and the time.
		if len(message) <= header {
			return errors.New("short WAL message")
		}
		err := d.handleWAL(ctx, pglogrepl.LSN(binary.BigEndian.Uint64(message[1:])), message[header:])
		d.wire.setBehind(int64(binary.BigEndian.Uint64(message[17:]))-d.committed > staleAfter.Microseconds())
		return err
	}
	return nil
}

func (d *decoder) handleWAL(ctx context.Context, record pglogrepl.LSN, data []byte) error {
	announced := d.announced
	d.announced = nil
	switch pglogrepl.MessageType(data[0]) {
	case pglogrepl.MessageTypeInsert, pglogrepl.MessageTypeUpdate, pglogrepl.MessageTypeDelete:
		return d.handleRow(ctx, record, data, announced)
	case pglogrepl.MessageTypeBegin:
		var m pglogrepl.BeginMessage
		if err := m.Decode(data[1:]); err != nil {
			return err
		}
		d.xid, d.at, d.committed = m.Xid, progress{LSN: m.FinalLSN}, m.CommitTime.UnixMicro()-postgresEpoch
		d.encoder.Begin(uint64(m.FinalLSN), m.Xid, m.CommitTime)
	case pglogrepl.MessageTypeCommit:
		var m pglogrepl.CommitMessage
		if err := m.Decode(data[1:]); err != nil {
			return err
		}
		d.xid = 0
		d.queue.advance(m.TransactionEndLSN, false)
	case pglogrepl.MessageTypeRelation:
		var m pglogrepl.RelationMessage
		if err := m.Decode(data[1:]); err != nil {
			return err
		}
		d.announced = d.announce(&m)
	case pglogrepl.MessageTypeTruncate:
		var m pglogrepl.TruncateMessage
		if err := m.Decode(data[1:]); err != nil {
			return err
		}
		return d.handleTruncate(ctx, record, m.RelationIDs)
	}
	return nil
}

// step moves on to the next change, and reports whether the log lacks it.
func (d *decoder) step(record pglogrepl.LSN) bool {
	if record != d.at.Record {
		d.at.Record, d.at.Count = record, 0
	}
	d.at.Count++
	return !d.start.covers(d.at)
}

func (d *decoder) handleRow(ctx context.Context, record pglogrepl.LSN, data []byte, announced *relation) error {
	if err := d.row.Parse(data); err != nil {
		return err
	}
	r, err := d.relation(ctx, d.row.Relation)
	if err != nil {
		return err
	}
	if announced == r {
		announced = nil
	}
	r.judgeOld(&d.row, announced)
	if !d.step(record) {
		return nil
	}
	encoded, err := d.encoder.Event(r.shape, &d.row)
	return d.emit(ctx, r, encoded, err)
}

func (d *decoder) handleTruncate(ctx context.Context, record pglogrepl.LSN, oids []uint32) error {
	for _, oid := range oids {
		r, err := d.relation(ctx, oid)
		if err != nil {
			return err
		}
		if r.partitioned {
			d.truncated.Store(oid, d.xid)
		}
		if !d.step(record) {
			continue
		}
		encoded, err := d.encoder.Truncate(r.shape)
		if err := d.emit(ctx, r, encoded, err); err != nil {
			return err
		}
	}
	return nil
}

// emit queues what the encoder returned. A change that can have no event leaves a gap, one for each transaction.
func (d *decoder) emit(ctx context.Context, r *relation, encoded []byte, err error) error {
	if errors.Is(err, change.ErrNoKey) || errors.Is(err, change.ErrTooLarge) {
		if r.gapAt == d.at.LSN {
			return nil
		}
		r.gapAt = d.at.LSN
		d.warnOnce(ctx, fmt.Errorf("table %q has gaps: %w", r.name, err))
		return d.queue.push(ctx, d.gap(r.name, event.Upstream), &d.at)
	}
	if err != nil {
		return fmt.Errorf("table %q: %w", r.name, err)
	}

	const eventBlock, dataBlock = 64, 32 << 10
	if len(d.events) == 0 {
		d.events = make([]event.Event, eventBlock)
	}
	if len(encoded) > cap(d.data) {
		size := dataBlock
		if len(encoded) > dataBlock/8 {
			size = len(encoded)
		}
		d.data = make([]byte, size)
	}
	n := copy(d.data, encoded)
	e := &d.events[0]
	e.Origin, e.Channel, e.Format, e.Txn, e.Data = d.origin, r.channel, pubsub.JSON, d.xid, d.data[:n:n]
	d.events, d.data = d.events[1:], d.data[n:]
	return d.queue.push(ctx, e, &d.at)
}
