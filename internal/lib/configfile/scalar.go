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

// Set reads a setting's text, from a file, a variable or a flag, into what into points to.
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
		if *p, err = strconv.Atoi(strings.ReplaceAll(trimmed, "_", "")); err != nil {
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

func parseDuration(text string) (time.Duration, error) {
	spelt, factor := strings.ToLower(strings.ReplaceAll(text, " ", "")), time.Duration(1)
	if days, ok := strings.CutSuffix(spelt, "d"); ok && !strings.ContainsAny(days, "hms") {
		spelt, factor = days+"h", 24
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

// Split reads a list with commas. A comma within double quotes, as in a table's name, separates nothing.
func Split(text string) []string {
	var items []string
	start, quoted := 0, false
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
