package service

import (
	"encoding/json"
	"slices"

	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// Unsubscribe ends the subscription with an id, or else the one to a channel that has none, or else all to the channel.
func (c *Conn) Unsubscribe(channel frame.Channel, id, ref json.RawMessage) error {
	c.op.Lock()
	defer c.op.Unlock()
	if _, err := c.Caller(); err != nil {
		return err
	}
	tag := frame.TagOf(id)
	found := slices.DeleteFunc(c.subscriptions(), func(s *subscription) bool { return tag != "" && s.tag != tag })
	if tag == "" {
		parsed, err := c.gate.Channel(channel)
		if err != nil {
			return err
		}
		found = slices.DeleteFunc(found, func(s *subscription) bool { return s.channel != parsed })
		if i := slices.IndexFunc(found, func(s *subscription) bool { return s.tag == "" }); i >= 0 {
			found = found[i : i+1]
		}
	}
	ended := false
	for _, s := range found {
		ended = c.end(s, frame.Unsubscribed, ref) || ended
	}
	if !ended {
		return pubsub.Errorf(pubsub.NotFound, "this connection has no such subscription")
	}
	return nil
}

// end drops a subscription and tells the client, unless it had ended already.
func (c *Conn) end(s *subscription, reason string, ref json.RawMessage) bool {
	standing := c.drop(s)
	if standing {
		c.sendDisconnected(s, reason, ref)
	}
	c.endIfSpent()
	return standing
}

// endLater is end for a caller that must not block.
func (c *Conn) endLater(s *subscription, reason string) {
	c.gate.tasks.Go(func() {
		c.op.Lock()
		defer c.op.Unlock()
		c.end(s, reason, nil)
	})
}

// drop releases all that a subscription holds, and reports whether it still stood.
func (c *Conn) drop(s *subscription) bool {
	if s.dropped {
		return false
	}
	s.dropped = true
	standing := s.sub == nil || s.sub.End()
	c.undo(s, 0)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.subs = slices.DeleteFunc(c.subs, func(other *subscription) bool { return other == s })
	return standing
}

// undo runs the subscription's undo steps but the first few, last first.
func (c *Conn) undo(s *subscription, keep int) {
	for _, step := range slices.Backward(s.undo[keep:]) {
		step()
	}
	s.undo = s.undo[:keep]
	c.mu.Lock()
	defer c.mu.Unlock()
	s.member, s.responder = nil, nil
}
