package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
)

// drawEngines writes engines.svg, which plots each engine's rate of lookups against its bits a key, with a
// point for each width of value. If there are no figures, it removes the old plot.
func drawEngines(dir string) error {
	path := filepath.Join(dir, "engines.svg")
	figures, err := readFigures(dir, "engines")
	var points []figure
	for i, f := range figures {
		// rte_efd gets only its first point.
		if f.What != "lookup" || slices.ContainsFunc(points, func(p figure) bool { return p.Who == f.Who && f.Who == "rte_efd" }) {
			continue
		}
		// The size that belongs to a lookup rate is the next one in the file.
		if size := slices.IndexFunc(figures[i:], func(s figure) bool { return s.What == "size" }); size >= 0 {
			f.Who, _, _ = strings.Cut(f.Who, ",")
			f.Size, f.Unit = figures[i+size].Median, "M lookups a second"
			points = append(points, f)
		}
	}
	if err != nil || len(points) == 0 {
		removeErr := os.RemoveAll(path)
		return errors.Join(err, removeErr)
	}
	p, err := newPlot("8 M keys on one core, with values of 2, 8 and 15 bits", "bits a key", seriesByWho(points, "lookup"))
	if err != nil {
		return err
	}
	p.Legend.XOffs = 10 * vg.Centimeter
	p.X.Min, p.Y.Min, p.X.Max = 0, 0, 1.02*p.X.Max
	var ticks plot.ConstantTicks
	for size := 0.0; size < p.X.Max; size += 5 {
		ticks = append(ticks, plot.Tick{Value: size, Label: tickLabel(size)})
	}
	p.X.Tick.Marker = ticks
	return p.Save(18*vg.Centimeter, 12*vg.Centimeter, path)
}
