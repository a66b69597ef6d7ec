// Package adaptertest is the suite that every [pubsub.Adapter] passes, built in or
// custom. Start a real broker on loopback, describe it in a [Harness], and call
// [Run] with the race detector on. This package's own tests hold a whole adapter.
package adaptertest

import (
	"context"
	"testing"

	"github.com/ratatosk-gateway/ratatosk/pubsub"
)

// A Harness describes a running broker. Addr, New, Kill and Restart are required.
type Harness struct {
	// Addr is the broker's TCP address.
	Addr string
	// New makes an adapter for the broker at addr, which may be a proxy of the suite's.
	New func(addr string) (pubsub.Adapter, error)
	// Kill ends the broker without warning, and Restart returns once it is back at Addr.
	Kill, Restart func()

	// Name turns a word into a name that is not a pattern. A word is UTF-8 text of
	// up to 40 bytes, with none of * ? [ #. By default the name is the word.
	Name func(word string) string
	// Each of the Patterns must match the name for "pets.cat", and not the name for "cars.van".
	// Give two or more if the broker has patterns.
	Patterns []string
	// TextOnly says that Publish refuses what is not text, with [pubsub.InvalidMessage].
	TextOnly bool

	// Send puts a payload on a name, for an adapter whose Publish is [pubsub.ReadOnly].
	Send func(ctx context.Context, name string, payload []byte) error
	// Payload extracts from a message the payload that was given to Send. By default it is the message's Data.
	Payload func(pubsub.Message) []byte
}

// Run runs the suite as subtests, one at a time. It leaves the broker running.
func Run(t *testing.T, h Harness) {
	if h.Addr == "" || h.New == nil || h.Kill == nil || h.Restart == nil {
		t.Fatal("adaptertest: a Harness needs Addr, New, Kill and Restart")
	}
	if h.Name == nil {
		h.Name = func(word string) string { return word }
	}
	if h.Payload == nil {
		h.Payload = func(m pubsub.Message) []byte { return m.Data }
	}
	run := func(name string, test func(*rig)) {
		t.Run(name, func(t *testing.T) { test(newRig(t, h)) })
	}
	run("LiveOnceListenReturns", liveOnceListenReturns)
	run("Order", order)
	run("ConcurrentPublishers", concurrentPublishers)
	run("ManyNames", manyNames)
	run("TwoListeners", twoListeners)
	run("Unlisten", unlisten)
	run("OddNames", oddNames)
	run("Payloads", payloads)
	if h.Patterns != nil {
		run("OverlappingPatterns", overlappingPatterns)
	}
	if h.Send != nil {
		run("ReadOnly", readOnly)
	}
	run("Backpressure", backpressure)
	run("CloseUnderBackpressure", closeUnderBackpressure)
	run("StoredAfterClose", storedAfterClose)
	run("ContextBoundsOnlyTheCall", contextBoundsOnlyTheCall)
	run("Cut", cut)
	run("SilentInMidStream", silentInMidStream)
	run("SilentCalls", silentCalls)
	run("Killed", killed)
}
