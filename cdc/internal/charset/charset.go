// Package charset turns text in one of Postgres's server encodings into UTF-8.
//
// It has no tables of its own. It asks the server about each character once, so the
// result is the server's own, except that a character with no UTF-8 form becomes U+FFFD.
package charset

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"
)

// ErrNoForm is the error of a [Lookup] if any of its characters has no UTF-8 form.
var ErrNoForm = errors.New("a character has no UTF-8 form")

// A Lookup returns the UTF-8 form of each character, in order.
type Lookup func(ctx context.Context, characters [][]byte) ([]string, error)

// A Charset decodes one encoding, and may be used concurrently.
type Charset struct {
	encoding string
	lookup   Lookup
	turn     chan struct{} // held during lookups, so that they take one connection at most

	mu    sync.RWMutex
	known map[string]string // the encoding bounds its size
}

// New returns nil for an encoding that needs no decoding, which is UTF8, or has none, which is SQL_ASCII.
func New(encoding string, lookup Lookup) *Charset {
	if encoding == "UTF8" || encoding == "SQL_ASCII" {
		return nil
	}
	return &Charset{encoding: encoding, lookup: lookup, turn: make(chan struct{}, 1), known: make(map[string]string)}
}

// Decode returns text in UTF-8. If text is ASCII or nil, the result is text itself.
func (c *Charset) Decode(ctx context.Context, text []byte) ([]byte, error) {
	if !slices.ContainsFunc(text, func(b byte) bool { return b >= utf8.RuneSelf }) {
		return text, nil
	}
	decoded, unknown := c.translate(text)
	if len(unknown) == 0 {
		return decoded, nil
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if err := c.learn(ctx, slices.Collect(maps.Values(unknown))); err != nil {
		return nil, err
	}
	decoded, _ = c.translate(text)
	return decoded, nil
}

// DecodeAll decodes each of the texts. If c is nil, it returns them as they are.
func (c *Charset) DecodeAll(ctx context.Context, texts [][]byte) (_ [][]byte, err error) {
	if c == nil {
		return texts, nil
	}
	decoded := make([][]byte, len(texts))
	for i, text := range texts {
		decoded[i], err = c.Decode(ctx, text)
		if err != nil {
			return nil, err
		}
	}
	return decoded, nil
}

// translate decodes the characters that are known, and returns the set of the others.
func (c *Charset) translate(text []byte) (decoded []byte, unknown map[string][]byte) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	decoded = make([]byte, 0, len(text)+len(text)/2)
	for len(text) > 0 {
		if text[0] < utf8.RuneSelf {
			decoded = append(decoded, text[0])
			text = text[1:]
			continue
		}
		character := text[:c.width(text)]
		text = text[len(character):]
		form, ok := c.known[string(character)]
		decoded = append(decoded, form...)
		if !ok {
			if unknown == nil {
				unknown = make(map[string][]byte)
			}
			unknown[string(character)] = character
		}
	}
	return decoded, unknown
}

// width returns the length of the first character of text, which is not ASCII. No byte of such a character
// is ASCII in any server encoding, so a character that is cut short cannot swallow a quote or a comma.
func (c *Charset) width(text []byte) int {
	const singleShift2, singleShift3 = 0x8E, 0x8F // These begin the characters of an EUC's further sets.
	longest := 2
	switch {
	case !strings.HasPrefix(c.encoding, "EUC_"):
		return 1
	case text[0] == singleShift2 && c.encoding == "EUC_TW":
		longest = 4
	case text[0] == singleShift3:
		longest = 3
	}
	n := 1
	for n < min(longest, len(text)) && text[n] >= utf8.RuneSelf {
		n++
	}
	return n
}

// learn looks characters up. A lookup fails as a whole, so it finds those with no form by halving the list.
func (c *Charset) learn(ctx context.Context, characters [][]byte) error {
	forms, err := c.lookup(ctx, characters)
	switch {
	case errors.Is(err, ErrNoForm) && len(characters) == 1:
		forms = []string{string(utf8.RuneError)}
	case errors.Is(err, ErrNoForm):
		half := len(characters) / 2
		if err := c.learn(ctx, characters[:half]); err != nil {
			return err
		}
		return c.learn(ctx, characters[half:])
	case err != nil:
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, character := range characters {
		c.known[string(character)] = forms[i]
	}
	return nil
}
