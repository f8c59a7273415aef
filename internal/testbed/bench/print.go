package bench

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// Columns heads the cells of figures.
var Columns = []string{"What", "Who", "Size", "Median", "Range", "Unit", "Ratio"}

// Cells is the figure as people read it.
func (f Figure) Cells() []string {
	size, spread, ratio := "-", "-", "-"
	if f.Size != 0 {
		size = Count(f.Size)
	}
	if f.Least != f.Most {
		spread = rounded(f.Least) + "-" + rounded(f.Most)
	}
	if f.Baseline != "" {
		ratio = fmt.Sprintf("%.2fx %s", f.Ratio, f.Baseline)
	}
	return []string{f.What, f.Who, size, rounded(f.Median), spread, f.Unit, ratio}
}

// Count shortens round numbers: 8 M, 10 k.
func Count(n int) string {
	switch {
	case n >= 1e6 && n%1e6 == 0:
		return fmt.Sprint(n/1e6, " M")
	case n >= 1e3 && n%1e3 == 0:
		return fmt.Sprint(n/1e3, " k")
	default:
		return strconv.Itoa(n)
	}
}

// rounded keeps three digits, and all that are before the point.
func rounded(value float64) string {
	if value == 0 {
		return "0"
	}
	return strconv.FormatFloat(value, 'f', max(0, 2-int(math.Floor(math.Log10(math.Abs(value))))), 64)
}

// Print writes figures in tab-separated columns.
func Print(w io.Writer, figures []Figure) {
	fmt.Fprintln(w, strings.ToUpper(strings.Join(Columns, "\t")))
	for _, figure := range figures {
		fmt.Fprintln(w, strings.Join(figure.Cells(), "\t"))
	}
}
