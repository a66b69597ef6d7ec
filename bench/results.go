package main

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A row is one measure of several subjects, and what ours should reach against the others.
type row struct {
	title, unit string
	ours        string
	higher      bool // is better
	difference  bool // compare by subtracting, not dividing
	must, aim   target
}

// A target bounds a comparison. The zero value is none.
type target struct {
	limit   float64
	against string // if it is empty, the best of the others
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
		if r.higher {
			slices.Reverse(f.results)
		}
		if len(f.results) > 0 {
			all = append(all, f)
		}
	}
	return all
}

// compare sets ours against a subject, or against the best of the others. It reports false if either was not measured.
func (f finding) compare(against string) (value float64, other string, ok bool) {
	i := slices.IndexFunc(f.results, func(r result) bool { return r.subject == f.ours })
	j := slices.IndexFunc(f.results, func(r result) bool { return r.subject != f.ours && (against == "" || r.subject == against) })
	switch {
	case i < 0 || j < 0:
		return 0, "", false
	case f.difference:
		return f.results[i].median - f.results[j].median, f.results[j].subject, true
	}
	return f.results[i].median / f.results[j].median, f.results[j].subject, true
}

func (f finding) meets(value float64, t target) bool {
	if f.higher {
		return value >= t.limit
	}
	return value <= t.limit
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// p99 returns the least value that 99 percent of them do not exceed.
func p99(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[int(math.Ceil(float64(len(values)*99)/100))-1]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func microsecondsEach(d time.Duration, n int) float64 { return d.Seconds() * 1e6 / float64(n) }
