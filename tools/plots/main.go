// Command plots draws the benchmark results that `epcsim bench all` left in a directory.
//
//	plots DIRECTORY
//
// Each part of the benchmarks leaves its figures in PART.json. The command writes an SVG
// file beside them for each chart, and removes the file of a chart that has no figures.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
)

// chart describes a plot of one quantity against size, with a line for each contender.
type chart struct {
	file        string // the SVG file's name, without its extension
	part        string // the benchmark whose JSON file has the figures
	what        string // the quantity to plot, as the figures' What names it
	title       string
	xLabel      string // the label of the x axis
	logarithmic bool   // whether the x axis has a logarithmic scale
}

// charts lists the plots that docs/performance.md shows. The plot of the engines is drawn separately.
var charts = []chart{
	{
		file: "batch", part: "setsep", what: "lookups by batch size",
		title: "SetSep lookups on one core", xLabel: "keys in a batch", logarithmic: true,
	},
	{
		file: "throughput", part: "architectures", what: "throughput of a node",
		title: "Throughput of one core in a cluster of four", xLabel: "sessions", logarithmic: true,
	},
	{
		file: "latency", part: "architectures", what: "latency in the nodes",
		title: "A lone packet's time in the nodes", xLabel: "sessions", logarithmic: true,
	},
	{
		file: "capacity", part: "architectures", what: "sessions in 1 GiB a node",
		title: "Sessions in 1 GiB of tables a node (computed)", xLabel: "nodes",
	},
}

// figure is one benchmark result, as it is in the JSON file.
type figure struct {
	What, Who, Unit           string  // the quantity, the contender (a table or an architecture), and the quantity's unit
	Size, Median, Least, Most float64 // the x value, and the median and range of the rounds
}

// series is the figures of one line. It implements gonum's plotter.XYer for the points, and plotter.YErrorer for the error bars.
type series []figure

func (s series) Len() int                { return len(s) }
func (s series) XY(i int) (x, y float64) { return s[i].Size, s[i].Median }
func (s series) YError(i int) (below, above float64) {
	return s[i].Median - s[i].Least, s[i].Most - s[i].Median
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: plots DIRECTORY")
	}
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	for _, c := range charts {
		if err := c.draw(os.Args[1]); err != nil {
			log.Fatalf("%s.svg: %v", c.file, err)
		}
	}
	if err := drawEngines(os.Args[1]); err != nil {
		log.Fatalf("engines.svg: %v", err)
	}
}

// readFigures returns the figures of one part of the benchmarks, or none if that part has not run.
func readFigures(dir, part string) ([]figure, error) {
	var result struct{ Figures []figure }
	content, err := os.ReadFile(filepath.Join(dir, part+".json"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err == nil {
		err = json.Unmarshal(content, &result)
	}
	return result.Figures, err
}

// seriesByContender collects the figures of one quantity into a series for each contender, in the order of the file.
func seriesByContender(figures []figure, what string) (lines []series) {
	for _, f := range figures {
		if f.What != what {
			continue
		}
		if i := slices.IndexFunc(lines, func(s series) bool { return s[0].Who == f.Who }); i >= 0 {
			lines[i] = append(lines[i], f)
		} else {
			lines = append(lines, series{f})
		}
	}
	return lines
}

// newPlot returns a plot with a line, points and error bars for each series.
func newPlot(title, xLabel string, lines []series) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, xLabel, lines[0][0].Unit
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, vg.Points(8), vg.Points(3)
	for i, s := range lines {
		line, points, lineErr := plotter.NewLinePoints(s)
		bars, barsErr := plotter.NewYErrorBars(s)
		if err := errors.Join(lineErr, barsErr); err != nil {
			return nil, err
		}
		colour := plotutil.DarkColors[i%len(plotutil.DarkColors)]
		line.Color, points.Color, bars.Color = colour, colour, colour
		line.Width, bars.Width = 1.5, 0.5
		points.Shape = plotutil.Shape(i)
		p.Add(bars, line, points)
		p.Legend.Add(s[0].Who, line, points)
	}
	return p, nil
}

// draw writes the chart's SVG file, or removes it if there are no figures.
func (c chart) draw(dir string) error {
	path := filepath.Join(dir, c.file+".svg")
	figures, err := readFigures(dir, c.part)
	lines := seriesByContender(figures, c.what)
	if err != nil || len(lines) == 0 {
		removeErr := os.RemoveAll(path) // an old plot must not outlive its figures
		return errors.Join(err, removeErr)
	}
	p, err := newPlot(c.title, c.xLabel, lines)
	if err != nil {
		return err
	}
	p.Y.Min, p.Y.Max = 0, 1.35*p.Y.Max // room for the legend
	var ticks plot.ConstantTicks
	for _, f := range lines[0] {
		ticks = append(ticks, plot.Tick{Value: f.Size, Label: tickLabel(f.Size)})
	}
	p.X.Tick.Marker = ticks
	p.X.Max *= 1.02 // room for the last label
	if c.logarithmic {
		p.X.Scale = plot.LogScale{}
		p.X.Max *= 1.25
	}
	return p.Save(16*vg.Centimeter, 10*vg.Centimeter, path)
}

// tickLabel formats a size for an axis, with k for thousands and M for millions.
func tickLabel(size float64) string {
	switch {
	case size >= 1e6:
		return fmt.Sprint(size/1e6, " M")
	case size >= 1e3:
		return fmt.Sprint(size/1e3, " k")
	default:
		return fmt.Sprint(size)
	}
}
