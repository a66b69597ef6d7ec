// Package channelname holds what the gateway knows about each adapter's channels.
//
// The table below is the only place where the core tells one adapter from another.
// A new built-in broker needs its package under pubsub/, a row in this table, and
// its settings in the root package and the command. CONTRIBUTING.md lists the places.
package channelname

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/ratatosk-gateway/ratatosk/internal/channelname/iconname"
	"github.com/ratatosk-gateway/ratatosk/internal/channelname/tablename"
)

// The adapters whose events the gateway itself makes.
const (
	Local  = "local"
	CDC    = "cdc"
	System = "system"
)

// DefaultNamespace is the namespace of a channel that names none.
const DefaultNamespace = "default"

// A Kind says where an adapter's events come from.
type Kind uint8

// The kinds.
const (
	Broker    Kind = iota // a server behind a pubsub.Adapter
	Published             // clients that publish to the gateway
	Table                 // a database's write-ahead log
	Report                // the gateway, about itself
)

// Lanes says how an adapter's channels are spread over the lanes of the log. It is part of the stored format.
type Lanes uint8

// The ways to spread channels.
const (
	// LaneEach gives each channel its own lane. A lane holds one checkpoint, so a broker that replays needs this.
	LaneEach Lanes = iota
	// HashedLanes hashes the channels onto 1,024 lanes.
	HashedLanes
	// OneLane keeps the order of all channels' events, and gives them one checkpoint.
	OneLane
)

// Traits describe an adapter. The zero value describes a custom one: a broker
// that may replay, takes any name, and has no patterns.
type Traits struct {
	Name  string
	Kind  Kind
	Lanes Lanes
	// Slips are wrong names that people write for this adapter. They are refused, with the right name.
	Slips []string
	// Section is the flag, and the key in the configuration file, that sets its servers up. Empty means Name.
	Section string
	// ReadOnly, if set, tells a publisher why the adapter takes no messages.
	ReadOnly string
	// Special holds the characters, besides *, that mean something within a name. A token's claim may not bring them in.
	Special string

	// Canonical checks a name and spells it the one way. Nil takes any name as it is.
	Canonical func(name string) (string, error)
	// FromJSON reads a name that a frame gives as an object or a list. Nil means that names are always strings.
	FromJSON func(json.RawMessage) (string, error)
	// Prefix reports whether a name is a pattern, and how all names that it matches begin. Nil means that there are no patterns.
	Prefix func(name string) (prefix string, pattern bool)
	// MayMatch reports whether a pattern may match a name that has its prefix. Nil means that it always does.
	MayMatch func(pattern, name string) bool
	// HasStart reports whether a name says where the channel's events begin. Nil means that no name does.
	HasStart func(name string) bool
}

var builtIn = []*Traits{
	{Name: Local, Kind: Published, Lanes: HashedLanes, Prefix: starPrefix},
	{
		Name: CDC, Kind: Table, Lanes: OneLane, Section: "postgres", Special: `."`,
		ReadOnly:  "it carries a table's changes; write to the table",
		Canonical: tablename.Canonical, Prefix: starPrefix,
	},
	{
		Name: System, Kind: Report, Lanes: HashedLanes,
		ReadOnly:  "it carries the gateway's own reports",
		Canonical: systemName, Prefix: starPrefix,
	},
	{Name: "postgres", Lanes: HashedLanes, Slips: []string{"pg", "postgresql"}, Canonical: notifyName},
	{Name: "redis", Lanes: HashedLanes, Slips: []string{"rediss"}, Special: `?[\`, Prefix: globPrefix, MayMatch: globMayMatch},
	{
		Name: "rabbitmq", Lanes: HashedLanes, Slips: []string{"amqp", "rabbit"}, Special: "#/",
		Canonical: routingName, FromJSON: routingNameFromJSON, Prefix: routingPrefix, MayMatch: routingMayMatch,
	},
	{
		Name: "icon", Lanes: LaneEach, Special: "&=?%",
		ReadOnly:  "it carries what an ICON node reports",
		Canonical: iconname.Canonical, FromJSON: iconname.FromObject, HasStart: iconname.HasStart,
	},
}

// reserved holds the prefixes that are kept for adapters to come.
var reserved = []string{"nats", "mqtt", "kafka", "mysql", "bridge"}

var custom = &Traits{}

// Of returns an adapter's traits, which must not be changed. Any adapter that is not built in is a custom one.
func Of(adapter string) *Traits {
	for _, traits := range builtIn {
		if traits.Name == adapter {
			return traits
		}
	}
	return custom
}

// OfOrigin returns the traits of the adapter in "adapter.namespace".
func OfOrigin(origin string) *Traits {
	adapter, _, _ := strings.Cut(origin, ".")
	return Of(adapter)
}

// IsBuiltIn reports whether every gateway has the adapter.
func IsBuiltIn(adapter string) bool { return Of(adapter) != custom }

// Reserved reports whether a lower-case word may not start a local channel's name
// although it is no adapter. If the word is a slip, meant is the adapter's right name.
func Reserved(word string) (meant string, isReserved bool) {
	for _, traits := range builtIn {
		if slices.Contains(traits.Slips, word) {
			return traits.Name, true
		}
	}
	return "", slices.Contains(reserved, word)
}

// HasSource reports whether the adapter's events come from a server, which then has a namespace and can be down.
func (t *Traits) HasSource() bool { return t.Kind == Broker || t.Kind == Table }
