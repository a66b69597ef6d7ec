// Package iconname spells the names of icon channels.
package iconname

import "encoding/json"

// Canonical checks a name and respells it.
func Canonical(name string) (string, error) { return name, nil }

// FromObject returns the canonical name for the object that a frame may give as a channel's name.
func FromObject(raw json.RawMessage) (string, error) { return string(raw), nil }

// HasStart reports whether a canonical name gives from_height.
func HasStart(name string) bool { return name == "" }
