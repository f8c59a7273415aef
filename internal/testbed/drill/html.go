package drill

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"
)

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("").Parse(pageSource))

// The plots' inner size, in SVG units. It must match page.html.
const plotWidth, plotHeight = 800, 160

// plot shows the share of packets delivered in time, over a stretch of the drill.
type plot struct {
	Title  string
	Points string     // the points of an SVG polyline
	Ticks  []axisMark // the labels of the time axis
	Events []axisMark // the drill's steps, labelled with their numbers
}

// axisMark is a labelled position on a plot's time axis.
type axisMark struct {
	X     float64
	Label string
}

// WriteHTML writes the report as a self-contained page, with plots of its timeline.
func (r Report) WriteHTML(w io.Writer) error {
	plots := []plot{r.plot("The whole drill", 0, int64(len(r.Timeline)))}
	if len(r.Outages) > 0 {
		longest := slices.MaxFunc(r.Outages, func(a, b Outage) int { return int(a.LengthMS - b.LengthMS) })
		const minMarginMS = 30
		margin := max(minMarginMS, longest.LengthMS/2)
		plots = append(
			plots,
			r.plot("The longest outage", max(0, longest.AtMS-margin), min(int64(len(r.Timeline)), longest.AtMS+longest.LengthMS+margin)),
		)
	}
	return pageTemplate.Execute(w, struct {
		Report
		Plots []plot
	}{r, plots})
}

// plot draws the timeline between two times, in milliseconds since the traffic started.
func (r Report) plot(title string, from, to int64) plot {
	p := plot{Title: title}
	span := float64(max(to-from, 1))
	x := func(ms int64) float64 { return math.Round(float64(ms-from)/span*plotWidth*10) / 10 }
	var points strings.Builder
	for step, at := (to-from)/plotWidth+1, from; at < to; at += step {
		var sent, onTime uint32
		for _, bucket := range r.Timeline[at:min(at+step, to)] {
			sent, onTime = sent+bucket.Sent, onTime+bucket.OnTime
		}
		if sent > 0 {
			y := plotHeight * (1 - float64(onTime)/float64(sent))
			fmt.Fprintf(&points, "%g,%.1f %g,%.1f ", x(at), y, x(min(at+step, to)), y)
		}
	}
	p.Points = points.String()

	tick := tickInterval(to - from)
	for at := (from + tick - 1) / tick * tick; at <= to; at += tick {
		p.Ticks = append(p.Ticks, axisMark{X: x(at), Label: fmt.Sprintf("%g s", float64(at)/1000)})
	}
	for i, event := range r.Events {
		if event.AtMS >= from && event.AtMS <= to {
			p.Events = append(p.Events, axisMark{X: x(event.AtMS), Label: fmt.Sprint(i + 1)})
		}
	}
	return p
}

// tickInterval returns the least of 1, 2, 5, 10, ... that cuts span into at most ten parts.
func tickInterval(span int64) int64 {
	for decade := int64(1); ; decade *= 10 {
		for _, factor := range []int64{1, 2, 5} {
			if span <= 10*factor*decade {
				return factor * decade
			}
		}
	}
}
