package main

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A row of the table is one measure of several subjects. A subject is a server, or a case such as a full log.
type row struct {
	title, unit    string
	ours           string // the subject that is compared with the best of the others
	alsoAgainst    string // a further subject to compare ours with, if any
	higherIsBetter bool
	difference     bool // compare by subtracting, not dividing
}

// samples holds each run's figure, by row and subject.
type samples map[row]map[string][]float64

func (s samples) add(r row, subject string, value float64) {
	if s[r] == nil {
		s[r] = map[string][]float64{}
	}
	s[r][subject] = append(s[r][subject], value)
}

// A finding is a row with its figures, the best first.
type finding struct {
	row
	results []result
}

type result struct {
	subject           string
	median, low, high float64
}

func (s samples) findings(rows []row) (all []finding) {
	for _, r := range rows {
		f := finding{row: r}
		for subject, values := range s[r] {
			f.results = append(f.results, result{subject, median(values), slices.Min(values), slices.Max(values)})
		}
		slices.SortFunc(f.results, func(a, b result) int { return cmp.Compare(a.median, b.median) })
		if r.higherIsBetter {
			slices.Reverse(f.results)
		}
		if len(f.results) > 0 {
			all = append(all, f)
		}
	}
	return all
}

// resultOf reports false if the subject was not measured.
func (f finding) resultOf(subject string) (result, bool) {
	i := slices.IndexFunc(f.results, func(r result) bool { return r.subject == subject })
	if i < 0 {
		return result{}, false
	}
	return f.results[i], true
}

// rivals returns the results that ours is compared with. The best of the others comes last.
func (f finding) rivals() []result {
	var rivals []result
	if named, ok := f.resultOf(f.alsoAgainst); ok {
		rivals = append(rivals, named)
	}
	if best := slices.IndexFunc(f.results, func(r result) bool { return r.subject != f.ours }); best >= 0 {
		rivals = append(rivals, f.results[best])
	}
	return slices.Compact(rivals)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// p99 returns the least value that 99 percent of the values do not exceed.
func p99(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[int(math.Ceil(float64(len(values)*99)/100))-1]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func microsecondsEach(d time.Duration, n int) float64 { return d.Seconds() * 1e6 / float64(n) }
