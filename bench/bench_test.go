package main

import (
	"encoding/xml"
	"io"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestTableAndChart(t *testing.T) {
	s := samples{}
	for _, sample := range []struct {
		row     row
		subject string
		values  []float64
	}{
		{burstRow, gateway, []float64{1, 2_500_000, 9e9}}, {burstRow, nats, []float64{1_000_000}}, {burstRow, nchan, []float64{10}},
		{memoryRow, gateway, []float64{11, 13}}, {memoryRow, centrifuge, []float64{24}}, {memoryRow, nchan, []float64{10}},
		{commitRow, gateway, []float64{3}}, {commitRow, notify, []float64{0.5}},
		{pacedRow, gateway, []float64{1}},
	} {
		for _, value := range sample.values {
			s.add(sample.row, sample.subject, value)
		}
	}
	findings := s.findings([]row{burstRow, memoryRow, commitRow, pacedRow, backlogRow})
	table := markdown(findings, options{runs: 1, scale: 1}, "a machine")
	for _, want := range []string{
		"| Work | Gateway | Beside it | Ratio |\n|---|---|---|---|\n",
		"| 2,500,000 | nats: 1,000,000<br>nchan: 10.0 | 2.50 × nats |\n",
		"| 0.50 × centrifuge<br>1.20 × nchan |\n",
		"| +2.50 ms on LISTEN/NOTIFY |\n",
		"| 1.00 |  |  |\n",
	} {
		if !strings.Contains(table, want) {
			t.Errorf("no %s in:\n%s", want, table)
		}
	}
	var svg struct {
		Rects []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(chart(findings)), &svg); err != nil || len(svg.Rects) != 9 || svg.Rects[2].Width != "192.0" {
		t.Errorf("the chart has %v (%v)", svg.Rects, err)
	}
}

func TestP99(t *testing.T) {
	var values []float64
	for i := range 200 {
		values = append(values, float64(200-i))
	}
	if got := []float64{p99(values), p99(values[:1])}; !slices.Equal(got, []float64{198, 200}) {
		t.Errorf("got %v", got)
	}
}

func TestMistakenFlagsAreRefused(t *testing.T) {
	for _, args := range []string{"burst", "-scenarios burts", "-servers gateway,", "-runs 0", "-scale NaN", "-gateway a -profile b"} {
		if _, err := parse(strings.Fields(args), io.Discard); err == nil {
			t.Errorf("%s was taken", args)
		}
	}
}
