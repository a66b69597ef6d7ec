package form

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

const (
	second = 1_000_000 // in microseconds, as Postgres counts time
	day    = 24 * 60 * 60 * second

	clockText = `\d\d:\d\d:\d\d(?:\.\d{1,6})?`
)

// The patterns follow the output settings of the gateway's connections: ISO dates in UTC, and intervals in the style "postgres".
var (
	datePattern        = regexp.MustCompile(`^(\d{4,7})(-\d\d-\d\d)( BC)?$`)
	timestampPattern   = regexp.MustCompile(`^(\d{4,6})(-\d\d-\d\dT` + clockText + `)( BC)?$`)
	timestampTZPattern = regexp.MustCompile(`^(\d{4,6})(-\d\d-\d\dT` + clockText + `)\+00:00( BC)?$`)
	timePattern        = regexp.MustCompile(`^` + clockText + `$`)
	timeTZPattern      = regexp.MustCompile(`^(` + clockText + `)([-+])(\d\d(?::\d\d){0,2})$`)
	intervalPattern    = regexp.MustCompile(`^(?:([-+]?\d{1,10}) years? ?)?(?:([-+]?\d{1,10}) mons? ?)?(?:([-+]?\d{1,10}) days? ?)?` +
		`(?:([-+]?)(\d{0,8}` + clockText + `))?$`)
)

// moment gives every year the same number of digits. What follows the year is in order
// by its bytes, because Postgres never ends a fraction of a second with a zero.
func moment(pattern *regexp.Regexp, text string) (string, bool) {
	switch text {
	case "-infinity":
		return `"0"`, true
	case "infinity":
		return `"9"`, true
	}
	parts := pattern.FindStringSubmatch(text)
	if parts == nil {
		return "", false
	}
	year := integer(parts[1])
	if parts[3] != "" {
		year = -year
	}
	return `"` + strconv.FormatInt(20_000_000+year, 10) + parts[2] + `"`, true
}

// timeWithZone orders by the time in UTC, and then by the zone from east to west. The same instant in two zones is not equal.
func timeWithZone(text string) (string, bool) {
	parts := timeTZPattern.FindStringSubmatch(text)
	if parts == nil {
		return "", false
	}
	west := microseconds(parts[3])
	if parts[2] == "+" {
		west = -west
	}
	const zones = 1_000_000 // more than the seconds between any two zones
	return strconv.FormatInt((microseconds(parts[1])+west)*zones+west/second, 10), true
}

// interval counts microseconds, with 30 days to a month and 24 hours to a day.
func interval(text string) (string, bool) {
	switch text {
	case "-infinity":
		return `"-Infinity"`, true
	case "infinity":
		return `"Infinity"`, true
	}
	parts := intervalPattern.FindStringSubmatch(text)
	if parts == nil || text == "" {
		return "", false
	}
	days := (integer(parts[1])*12+integer(parts[2]))*30 + integer(parts[3])
	clock := microseconds(parts[5])
	if parts[4] == "-" {
		clock = -clock
	}
	total := new(big.Int).Mul(big.NewInt(days), big.NewInt(day))
	return total.Add(total, big.NewInt(clock)).String(), true
}

// microseconds reads hours:minutes:seconds.fraction, of which any parts at the end may be missing.
func microseconds(clock string) int64 {
	clock, fraction, _ := strings.Cut(clock, ".")
	total := integer((fraction + "000000")[:6])
	unit := int64(60 * 60 * second)
	for part := range strings.SplitSeq(clock, ":") {
		total += integer(part) * unit
		unit /= 60
	}
	return total
}

// integer reads digits that a pattern has matched. It gives 0 for a part that is missing.
func integer(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64)
	return n
}
