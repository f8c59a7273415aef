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

// drawEngines writes engines.svg, which plots the lookup rate of each of the GPT's engines against its size in bits
// a key. An engine has a point for each width of value. If there are no figures, drawEngines removes the old plot.
func drawEngines(dir string) error {
	path := filepath.Join(dir, "engines.svg")
	figures, err := readFigures(dir, "engines")
	points := enginePoints(figures)
	if err != nil || len(points) == 0 {
		removeErr := os.RemoveAll(path)
		return errors.Join(err, removeErr)
	}
	p, err := newPlot("8 M keys on one core, with values of 2, 8 and 15 bits", "bits a key", seriesByContender(points, "lookup"))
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

// enginePoints returns the figures of lookup rates, with each table's bits a key as their Size.
// It drops the width of the values from their names, so that all widths of an engine are on one line.
func enginePoints(figures []figure) (points []figure) {
	isBaseline := func(f figure) bool { return f.Who == "rte_efd" }
	isSize := func(f figure) bool { return f.What == "size" }
	for i, f := range figures {
		// The baseline is measured again beside each width, but always has 8-bit values. So it gets only one point.
		if f.What != "lookup" || isBaseline(f) && slices.ContainsFunc(points, isBaseline) {
			continue
		}
		// The size that belongs to a lookup rate is the next one in the file.
		if offset := slices.IndexFunc(figures[i:], isSize); offset >= 0 {
			f.Who, _, _ = strings.Cut(f.Who, ",")
			f.Size, f.Unit = figures[i+offset].Median, "M lookups a second"
			points = append(points, f)
		}
	}
	return points
}
