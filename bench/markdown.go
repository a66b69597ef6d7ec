package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/text/language"
	text "golang.org/x/text/message"
)

func markdown(findings []finding, o options, machine string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s.\n", machine)
	if o.runs > 1 {
		fmt.Fprintf(&b, "Medians of %d runs, with the lowest and the highest in brackets.\n", o.runs)
	}
	if o.scale != 1 {
		fmt.Fprintf(&b, "The sizes were %g of those named.\n", o.scale)
	}
	if o.profile != "" {
		b.WriteString("The gateway was being profiled.\n")
	}
	b.WriteString("\n| Work | Gateway | Beside it | Ratio |\n|---|---|---|---|\n")
	for _, f := range findings {
		var ours string
		var others []string
		for _, r := range f.results {
			cell := figure(r.median)
			if o.runs > 1 {
				cell += " (" + figure(r.low) + "–" + figure(r.high) + ")"
			}
			if r.subject != f.ours || f.ours != gateway {
				cell = r.subject + ": " + cell
			}
			if r.subject == f.ours {
				ours = cell
			} else {
				others = append(others, cell)
			}
		}
		fmt.Fprintf(&b, "| %s; %s | %s | %s | %s |\n", f.title, f.unit, ours, strings.Join(others, "<br>"), f.ratios())
	}
	return b.String()
}

// ratios returns the cell that compares our median with each rival's.
func (f finding) ratios() string {
	ours, measured := f.resultOf(f.ours)
	if !measured {
		return ""
	}
	var lines []string
	for _, rival := range f.rivals() {
		if f.difference {
			lines = append(lines, fmt.Sprintf("%+.2f %s on %s", ours.median-rival.median, f.unit, rival.subject))
		} else {
			lines = append(lines, fmt.Sprintf("%.2f × %s", ours.median/rival.median, rival.subject))
		}
	}
	return strings.Join(lines, "<br>")
}

// figure rounds to three significant digits.
func figure(value float64) string {
	if value == 0 {
		return "0"
	}
	decimals := 2 - int(math.Floor(math.Log10(math.Abs(value))))
	unit := math.Pow10(-decimals)
	return text.NewPrinter(language.English).Sprintf("%.*f", max(decimals, 0), math.Round(value/unit)*unit)
}

// machine describes what the figures were measured on.
func machine() string {
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // Not every processor has a name there.
	if found := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); found != nil {
		model = string(found[1])
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // It fails only on a bad pointer.
	release, _, _ := strings.Cut(unix.ByteSliceToString(system.Release[:]), "-")
	return fmt.Sprintf("%d cores of %s, Linux %s, %s", runtime.NumCPU(), model, release, runtime.Version())
}
