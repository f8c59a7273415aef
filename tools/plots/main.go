// Command plots draws the figures that `epcsim bench all` left in a directory, as SVG files there.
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

// chart is one quantity by size, with a line for each contestant.
type chart struct {
	file, part, what, title, size string
	logarithmic                   bool // the sizes
}

var charts = []chart{
	{"batch", "setsep", "lookups by batch size", "SetSep lookups on one core", "keys in a batch", true},
	{"throughput", "architectures", "throughput of a node", "Throughput of one core in a cluster of four", "sessions", true},
	{"latency", "architectures", "latency in the nodes", "A lone packet's time in the nodes", "sessions", true},
	{"capacity", "architectures", "sessions in 1 GiB a node", "Sessions in 1 GiB of tables a node (computed)", "nodes", false},
}

type figure struct {
	What, Who, Unit           string
	Size, Median, Least, Most float64
}

// series is one contestant's figures, as gonum wants its points and error bars.
type series []figure

func (s series) Len() int                { return len(s) }
func (s series) XY(i int) (x, y float64) { return s[i].Size, s[i].Median }
func (s series) YError(i int) (down, up float64) {
	return s[i].Median - s[i].Least, s[i].Most - s[i].Median
}

func main() {
	if log.SetFlags(0); len(os.Args) != 2 {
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

// read returns no figures for a part that has not run.
func read(dir, part string) ([]figure, error) {
	var result struct{ Figures []figure }
	content, err := os.ReadFile(filepath.Join(dir, part+".json"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err == nil {
		err = json.Unmarshal(content, &result)
	}
	return result.Figures, err
}

func byContestant(figures []figure, what string) (lines []series) {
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

func newPlot(title, size string, lines []series) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, size, lines[0][0].Unit
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, vg.Points(8), vg.Points(3)
	for i, s := range lines {
		line, points, lineErr := plotter.NewLinePoints(s)
		bars, barsErr := plotter.NewYErrorBars(s)
		if err := errors.Join(lineErr, barsErr); err != nil {
			return nil, err
		}
		colour := plotutil.DarkColors[i%len(plotutil.DarkColors)]
		line.Color, line.Width, points.Color, points.Shape, bars.Color, bars.Width = colour, 1.5, colour, plotutil.Shape(i), colour, 0.5
		p.Add(bars, line, points)
		p.Legend.Add(s[0].Who, line, points)
	}
	return p, nil
}

func (c chart) draw(dir string) error {
	path := filepath.Join(dir, c.file+".svg")
	figures, err := read(dir, c.part)
	lines := byContestant(figures, c.what)
	if err != nil || len(lines) == 0 {
		return errors.Join(err, os.RemoveAll(path)) // an old plot must not outlive its figures
	}
	p, err := newPlot(c.title, c.size, lines)
	if err != nil {
		return err
	}
	p.Y.Min, p.Y.Max = 0, 1.35*p.Y.Max // the legend's room
	var ticks plot.ConstantTicks
	for _, f := range lines[0] {
		ticks = append(ticks, plot.Tick{Value: f.Size, Label: label(f.Size)})
	}
	if p.X.Tick.Marker, p.X.Max = ticks, 1.02*p.X.Max; c.logarithmic { // the last label's room
		p.X.Scale, p.X.Max = plot.LogScale{}, 1.25*p.X.Max
	}
	return p.Save(16*vg.Centimeter, 10*vg.Centimeter, path)
}

func label(size float64) string {
	switch {
	case size >= 1e6:
		return fmt.Sprint(size/1e6, " M")
	case size >= 1e3:
		return fmt.Sprint(size/1e3, " k")
	default:
		return fmt.Sprint(size)
	}
}
