// Package pubsub is the vocabulary of Ratatosk: channels, messages and errors,
// the [Hub] through which a Go program publishes and subscribes, and the
// [Adapter] and [Transformer] interfaces that extend a gateway.
//
// A Hub comes from a running gateway; see the examples. The package imports no
// driver and no HTTP.
package pubsub
