package configfile

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// Set parses a setting's text, from a file, a variable or a flag, and stores the result
// through the pointer into. Any type that Set does not list must have the kind string.
func Set(into any, text string) (err error) {
	trimmed := strings.TrimSpace(text)
	switch p := into.(type) {
	case encoding.TextUnmarshaler:
		return p.UnmarshalText([]byte(trimmed))
	case *time.Duration:
		*p, err = parseDuration(trimmed)
	case *bool:
		*p, err = parseBool(trimmed)
	case *int:
		*p, err = strconv.Atoi(strings.ReplaceAll(trimmed, "_", ""))
		if err != nil {
			err = fmt.Errorf("%.40q is no whole number; write digits alone, as in 1000", text)
		}
	case **int:
		*p = new(int)
		return Set(*p, text)
	case *[]string:
		*p = Split(text)
	default:
		reflect.ValueOf(into).Elem().SetString(text)
	}
	return err
}

// parseDuration reads a positive duration. Besides Go's units it accepts days alone, as in 7d.
func parseDuration(text string) (time.Duration, error) {
	spelt := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	factor := time.Duration(1)
	if days, ok := strings.CutSuffix(spelt, "d"); ok && !strings.ContainsAny(days, "hms") {
		spelt = days + "h"
		factor = 24
	}
	d, err := time.ParseDuration(spelt)
	if err != nil || d <= 0 || d > math.MaxInt64/factor {
		return 0, fmt.Errorf("%.40q is no duration; write a positive one with its unit, as in 30s, 24h or 7d", text)
	}
	return d * factor, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false", text)
}

// Split reads a comma-separated list, and leaves out empty items. A comma within
// double quotes, as in a table's name, does not separate items.
func Split(text string) []string {
	var items []string
	start := 0
	quoted := false
	for i := range len(text) + 1 {
		switch {
		case i == len(text), text[i] == ',' && !quoted:
			if item := strings.TrimSpace(text[start:i]); item != "" {
				items = append(items, item)
			}
			start = i + 1
		case text[i] == '"':
			quoted = !quoted
		}
	}
	return items
}
