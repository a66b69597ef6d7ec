// Package limits holds the bounds on what clients may ask of a gateway.
package limits

import "time"

// Limits are documented on ratatosk.Limits, which they mirror with defaults filled in.
type Limits struct {
	MessageSize       int
	BatchMessages     int
	BatchSize         int
	JSONDepth         int
	ChannelLength     int
	Subscriptions     int
	FilterTerms       int
	FilterValues      int
	FramesPerSecond   int
	Connections       int
	ConnectionsPerSub int

	AuthTimeout   time.Duration
	StallTimeout  time.Duration
	HeaderTimeout time.Duration
	BodyTimeout   time.Duration
	PingInterval  time.Duration
}

// FrameSize bounds a client's frame: a message, and room for the fields around it.
func (l Limits) FrameSize() int { return l.MessageSize + 64<<10 }
