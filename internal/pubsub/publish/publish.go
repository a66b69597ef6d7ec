// Package publish takes messages in: from clients to their channel's adapter or
// the log, and from brokers to the log. It applies the channel's definition on both roads.
package publish

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"unicode/utf8"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/natsstore"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/channeldef"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/eventlog"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/limits"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/transform"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

const maxKey = 255

// A Publisher is safe for concurrent use once its fields are set.
type Publisher struct {
	Log          *eventlog.Log
	Progress     *natsstore.Bucket
	Catalog      *channeldef.Catalog
	Transformers *transform.Set
	Reporter     *syschannel.Reporter
	Limits       limits.Limits

	// ToBroker hands a message to a broker channel's adapter.
	ToBroker func(context.Context, pubsub.Channel, pubsub.Message) error
	// Wanted reports whether a channel has a subscriber or a group anywhere.
	Wanted func(context.Context, pubsub.Channel) bool
	// Grouped reports whether a group is on a channel, or on a pattern over it.
	Grouped func(pubsub.Channel) bool
}

// A Message is one publish. Data in the JSON format must be compact and valid.
type Message struct {
	Channel     pubsub.Channel
	Data        []byte
	Format      pubsub.Format
	Key         string // for idempotency
	Transformer string // overrides the channel's

	// These are for a forwarded copy.
	Meta      []byte
	FromError bool
}

// A Receipt stands for a publish that is under way. The zero Receipt is one that is done and has no cursor.
type Receipt struct {
	log    event.LogID
	stored eventlog.Receipt
}

// Wait returns the event's cursor once it is on disk, or "" for one that has none.
func (r Receipt) Wait(ctx context.Context) (string, error) {
	if r.log == "" {
		return "", nil
	}
	pos, err := r.stored.Wait(ctx)
	if err != nil {
		return "", err
	}
	return r.log.At(pos), nil
}

// CheckTarget refuses a channel that nobody publishes to.
func CheckTarget(c pubsub.Channel) error {
	if why := event.TraitsOf(c).ReadOnly; why != "" {
		return pubsub.Errorf(pubsub.ReadOnly, "%s cannot be published to: %s", c, why)
	}
	if c.IsPattern() {
		return pubsub.Errorf(pubsub.InvalidChannel, "%s is a pattern; publish to one channel", c)
	}
	return nil
}

// Begin starts a publish, and takes the message's data over. Messages reach a
// channel in the order in which Begin returned. For a broker it waits for the broker.
func (p *Publisher) Begin(ctx context.Context, m Message) (Receipt, error) {
	if err := CheckTarget(m.Channel); err != nil {
		return Receipt{}, err
	}
	if err := p.Limits.CheckMessage(len(m.Data)); err != nil {
		return Receipt{}, err
	}
	if len(m.Key) > maxKey {
		return Receipt{}, pubsub.Errorf(pubsub.TooLarge, "an idempotency key may have %d bytes, and this one has %d", maxKey, len(m.Key))
	}
	entry := p.Catalog.For(m.Channel)
	data, format, err := p.encode(entry, m)
	if err != nil {
		return Receipt{}, err
	}
	if event.IsBroker(m.Channel) {
		return Receipt{}, p.once(ctx, m, func() error { return p.ToBroker(ctx, m.Channel, pubsub.Message{Data: data, Format: format}) })
	}
	e := &event.Event{Origin: event.Local, Channel: m.Channel.String(), Data: data, Format: format, Meta: m.Meta, FromError: m.FromError}
	if err := p.checkHeard(ctx, entry, m.Channel, e, m.Key); err != nil {
		return Receipt{}, err
	}
	if !p.stores(entry, m.Channel) {
		return Receipt{}, p.once(ctx, m, func() error { return p.Log.Cast(ctx, e) })
	}
	stored, err := p.Log.Submit(ctx, e, m.Key)
	return Receipt{p.Log.ID, stored}, err
}

// stores reports whether a channel's events go into the log. A group cannot be put on a
// channel with no history, but patterns can bring the two together, and it must lose nothing.
func (p *Publisher) stores(entry *channeldef.Entry, c pubsub.Channel) bool {
	return entry.Stored() || p.Grouped(c)
}

// once applies an idempotency key to a message that does not pass through the log, which would.
func (p *Publisher) once(ctx context.Context, m Message, send func() error) error {
	if m.Key == "" {
		return send()
	}
	return p.Progress.Once(ctx, natsstore.Key("key", m.Channel.String(), m.Key), eventlog.KeyLife, send)
}

// encode checks published data against the schema, and turns it into a payload.
func (p *Publisher) encode(entry *channeldef.Entry, m Message) ([]byte, pubsub.Format, error) {
	transformer, err := p.Transformers.Resolve(cmp.Or(m.Transformer, entry.Transformer))
	if err != nil {
		return nil, 0, err
	}
	if m.Format != pubsub.JSON { // It is a payload already.
		format := formatOf(m.Data, m.Format)
		return m.Data, format, p.validatePayload(entry, m.Channel, m.Data, format)
	}
	if err := entry.Validate(m.Data); err != nil {
		return nil, 0, err
	}
	if transformer == "" {
		if m.Data[0] == '"' && event.IsBroker(m.Channel) {
			text, _ := jsonx.String(string(m.Data))
			return []byte(text), pubsub.Text, nil
		}
		return m.Data, pubsub.JSON, nil
	}
	payload, err := p.Transformers.Encode(transformer, m.Data)
	if err != nil {
		return nil, 0, pubsub.Errorf(pubsub.InvalidMessage, "transformer %s cannot encode the message: %.500v", transformer, err)
	}
	if clean, err := jsonx.Clean(payload, p.Limits.JSONDepth); err == nil && bytes.Equal(clean, payload) {
		return payload, pubsub.JSON, nil
	}
	return payload, formatOf(payload, pubsub.Text), nil
}

func formatOf(data []byte, claimed pubsub.Format) pubsub.Format {
	if claimed == pubsub.Text && utf8.Valid(data) {
		return pubsub.Text
	}
	return pubsub.Bytes
}

// validatePayload checks what the channel's transformer makes of a payload. With
// none, a broker's text counts as JSON if it parses, since that is how producers send JSON.
func (p *Publisher) validatePayload(entry *channeldef.Entry, c pubsub.Channel, payload []byte, format pubsub.Format) error {
	if !entry.HasSchema() {
		return nil
	}
	var data json.RawMessage
	if transformer := p.Catalog.Transformer(c); transformer != "" {
		var err error
		if data, err = p.Transformers.Decode(transformer, payload); err != nil {
			return pubsub.Errorf(pubsub.InvalidMessage, "transformer %s cannot decode the message: %.500v", transformer, err)
		}
	} else if event.IsBroker(c) {
		data, _ = jsonx.Clean(payload, p.Limits.JSONDepth)
	}
	if data == nil {
		data = frame.AppendData(nil, payload, format)
	}
	return entry.Validate(data)
}

// checkHeard makes a dead letter of a message that nobody is there for, if its channel asks for that.
func (p *Publisher) checkHeard(ctx context.Context, entry *channeldef.Entry, c pubsub.Channel, e *event.Event, key string) error {
	if !entry.Deadletter || p.Wanted(ctx, c) {
		return nil
	}
	if topic, err := p.Catalog.Parse(e.Topic); err == nil && p.Wanted(ctx, topic) { // It came under a broker's pattern.
		return nil
	}
	if key != "" {
		key = e.Channel + "\x00" + key
	}
	return p.Reporter.Report(ctx, syschannel.Deadletter, e, syschannel.Letter{Reason: "no_subscriber"}, key)
}
