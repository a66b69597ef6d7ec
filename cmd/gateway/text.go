package main

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// printable escapes what a terminal would act on instead of showing: control characters, and characters that reorder text.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

var urlPassword = regexp.MustCompile(`(://[^/:@\s]*:)\S*@`)

// withoutPasswords redacts the password of each URL in text. It is for messages that quote an argument.
func withoutPasswords(text string) string { return urlPassword.ReplaceAllString(text, "${1}xxxxx@") }
