package main

import (
	"fmt"
	"html"
	"strings"
)

// The chart brings its own background, so it is readable on a page whose theme is not the system's.
const chartStyle = `<style>
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.page { fill: #ffffff } .title { font-weight: 600 } .unit { fill: #59636e } .ours { fill: #c2410c } .other { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .page { fill: #0d1117 } .unit { fill: #9198a1 } .ours { fill: #fb923c } .other { fill: #656c76 }
}
</style>`

// chart draws a panel of bars, from zero, for each row that sets the gateway beside something else.
func chart(findings []finding) string {
	const width, margin, left, longest, line = 720, 16, 130, 480, 22
	var body strings.Builder
	y := margin
	for _, f := range findings {
		if f.ours != gateway || len(f.results) < 2 {
			continue
		}
		better := "lower"
		if f.higherIsBetter {
			better = "higher"
		}
		fmt.Fprintf(&body, `<text class="title" x="%d" y="%d">%s</text>`+"\n", margin, y+13, html.EscapeString(f.title))
		fmt.Fprintf(&body, `<text class="unit" x="%d" y="%d">%s; %s is better</text>`+"\n", margin, y+31, html.EscapeString(f.unit), better)
		y += 40
		most := max(f.results[0].median, f.results[len(f.results)-1].median)
		for _, r := range f.results {
			class := "other"
			if r.subject == f.ours {
				class = "ours"
			}
			length := 0.0
			if r.median > 0 {
				length = longest * r.median / most
			}
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text><rect class="%s" x="%d" y="%d" width="%.1f" height="16" rx="2"/><text x="%.1f" y="%[2]d">%[9]s</text>`+"\n",
				left-8, y+13, html.EscapeString(r.subject), class, left, y, length, left+length+6, figure(r.median))
			y += line
		}
		y += margin
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d">
<title>The gateway beside its peers</title>
%s
<rect class="page" width="100%%" height="100%%" rx="6"/>
%s</svg>
`, width, y, chartStyle, body.String())
}
