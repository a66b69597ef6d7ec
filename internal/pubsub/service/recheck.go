package service

import (
	"reflect"

	"github.com/ratatosk-gateway/ratatosk/auth"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/fanout"
	"github.com/ratatosk-gateway/ratatosk/internal/pubsub/frame"
)

// recheck ends the subscriptions that a fresh token does not allow, and gives the others its filter and columns.
func (c *Conn) recheck(before, now *auth.Caller) {
	for _, s := range c.subscriptions() {
		grant, err := s.permit(now)
		if err != nil || s.options.Presence != nil && before.Subject != now.Subject {
			c.end(s, frame.Forbidden, nil)
			continue
		}
		changed := !reflect.DeepEqual(grant, s.grant)
		if s.grant = grant; !changed || s.sub == nil {
			continue
		}
		if err := c.review(s); err != nil {
			c.Send(frame.Fields{Type: frame.Error, Channel: s.channel.String(), Err: err}, s.tag)
			c.sendDisconnected(s, frame.Forbidden, nil)
			c.drop(s)
		}
	}
}

// review gives an open subscription the view of its new grant. After an error it has been ended.
func (c *Conn) review(s *subscription) error {
	if s.member != nil { // Its group's runner has its view, so it joins again.
		s.sub.End()
		c.undo(s, 0)
		return c.open(s, fanout.Since{}, nil)
	}
	spec, _, err := c.spec(s)
	if err != nil {
		s.sub.End()
		return err
	}
	s.sub.Review(spec)
	return nil
}
