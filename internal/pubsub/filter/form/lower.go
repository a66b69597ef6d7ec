package form

import (
	"strings"
	"sync"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/language"
)

// Lower returns text in lower case, by the rule of [LowerASCII], [LowerSimple] or [LowerFull].
func (f Form) Lower(text string) string {
	if f == LowerSimple {
		return strings.ToLower(text)
	}
	if f == LowerFull {
		return cases.Lower(language.Und).String(text)
	}
	return strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII {
			return r
		}
		return unicode.ToLower(r)
	}, text)
}

// settled has the common Latin, Greek, Cyrillic and Armenian letters, in lower case. Other letters have
// gained their other case over the years, so Go and the database may disagree about them.
var settled = &unicode.RangeTable{R16: []unicode.Range16{
	{Lo: 0x0000, Hi: 0x017f, Stride: 1},
	{Lo: 0x01a1, Hi: 0x021f, Stride: 1},
	{Lo: 0x03ac, Hi: 0x03ce, Stride: 1},
	{Lo: 0x0430, Hi: 0x04bf, Stride: 1},
	{Lo: 0x0561, Hi: 0x0586, Stride: 1},
	{Lo: 0x1e01, Hi: 0x1ef9, Stride: 1},
}}

// CanLower reports whether f is sure to lower text as a database does which agrees with it on the [LowerProbe].
func (f Form) CanLower(text string) bool {
	if f != LowerSimple && f != LowerFull {
		return true
	}
	return !strings.ContainsFunc(text, func(r rune) bool {
		hasCase := unicode.SimpleFold(r) != r
		return hasCase && !unicode.Is(settled, unicode.ToLower(r))
	})
}

// LowerProbe returns a text by whose lower case a database's rule can be told. It has every
// capital of a settled letter, and a word whose last letter ICU lowers in a special way.
var LowerProbe = sync.OnceValue(func() string {
	probe := []rune("ΟΔΟΣ")
	for _, letters := range unicode.CaseRanges {
		for r := rune(letters.Lo); r <= rune(letters.Hi); r++ {
			lower := unicode.ToLower(r)
			if lower != r && unicode.Is(settled, lower) {
				probe = append(probe, ' ', r)
			}
		}
	}
	return string(probe)
})
