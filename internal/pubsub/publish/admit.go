package publish

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/lib/jsonx"
	"github.com/ratatosk-gateway/ratatosk/internal/messaging/syschannel"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/event"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Admit turns what a broker delivered on a channel into the event to store. It
// returns nil for a message that it has dealt with otherwise, and a gap for one
// that is too large. An error means that the log is out of reach.
func (p *Publisher) Admit(ctx context.Context, c pubsub.Channel, m pubsub.Message) (*event.Event, error) {
	e := &event.Event{Origin: event.OriginOf(c), Channel: c.String(), Data: m.Data, Format: m.Format}
	if m.Topic != "" {
		e.Topic = strings.TrimSuffix(c.String(), c.Name()) + m.Topic
	}
	var invalid error
	if len(m.Meta) > 0 {
		e.Meta, invalid = jsonx.Marshal(m.Meta)
	}
	if most := min(p.Limits.MessageSize, p.Log.MaxEvent()-(e.Size()-len(m.Data))); len(m.Data) > most {
		gap := &event.Event{Channel: e.Channel, Kind: event.Gap, Reason: event.Upstream}
		reason := fmt.Sprintf("a message may have %d bytes, and this one has %d", most, len(m.Data))
		return gap, p.Reporter.Report(ctx, syschannel.Invalid, gap, syschannel.Letter{Reason: reason}, "")
	}
	if m.Format != pubsub.JSON {
		e.Format = formatOf(m.Data, m.Format)
	} else if clean, err := jsonx.Clean(m.Data, p.Limits.JSONDepth); err == nil {
		e.Data = clean
	} else {
		e.Format = formatOf(m.Data, pubsub.Text)
	}

	entry := p.Catalog.For(c)
	if invalid = cmp.Or(invalid, p.validatePayload(entry, c, e.Data, e.Format)); invalid != nil {
		return nil, p.Reporter.Report(ctx, syschannel.Invalid, e, syschannel.Letter{Reason: invalid.Error()}, "")
	}
	if err := p.checkHeard(ctx, entry, c, e, ""); err != nil {
		return nil, err
	}
	if !p.stores(entry, c) {
		return nil, p.Log.Cast(ctx, e)
	}
	return e, nil
}
