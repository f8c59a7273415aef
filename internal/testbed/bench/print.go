package bench

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
)

// columnNames are the headings of a printed table of figures.
var columnNames = []string{"What", "Who", "Size", "Median", "Range", "Unit", "Ratio"}

// columns formats the figure as one row under columnNames.
func (f Figure) columns() []string {
	size, spread, ratio := "-", "-", "-"
	if f.Size != 0 {
		size = FormatCount(f.Size)
	}
	if f.Least != f.Most {
		spread = formatValue(f.Least) + "-" + formatValue(f.Most)
	}
	if f.Baseline != "" {
		ratio = fmt.Sprintf("%.2fx %s", f.Ratio, f.Baseline)
	}
	return []string{f.What, f.Who, size, formatValue(f.Median), spread, f.Unit, ratio}
}

// FormatCount formats a number, and shortens a round one: "8 M", "10 k".
func FormatCount(n int) string {
	switch {
	case n >= 1e6 && n%1e6 == 0:
		return fmt.Sprint(n/1e6, " M")
	case n >= 1e3 && n%1e3 == 0:
		return fmt.Sprint(n/1e3, " k")
	default:
		return strconv.Itoa(n)
	}
}

// formatValue rounds to three significant digits, but keeps all digits before the decimal point.
func formatValue(value float64) string {
	if value == 0 {
		return "0"
	}
	return strconv.FormatFloat(value, 'f', max(0, 2-int(math.Floor(math.Log10(math.Abs(value))))), 64)
}

// Print writes figures in tab-separated columns.
func Print(w io.Writer, figures []Figure) {
	fmt.Fprintln(w, strings.ToUpper(strings.Join(columnNames, "\t")))
	for _, figure := range figures {
		fmt.Fprintln(w, strings.Join(figure.columns(), "\t"))
	}
}

// WriteReport writes the suite's results as Markdown, with a section for each. It names the machine whenever that changes.
func WriteReport(w io.Writer, results []Result) {
	writeRow := func(columns []string) { fmt.Fprintf(w, "| %s |\n", strings.Join(columns, " | ")) }
	fmt.Fprint(w, "# Benchmarks\n\nA ratio is the median of the rounds' ratios, and a range is from the least round to the most.\n")
	var machine Machine
	for _, result := range results {
		if result.Machine != machine {
			machine = result.Machine
			fmt.Fprintf(w, "\nMeasured on %v.\n", machine)
		}
		fmt.Fprintf(w, "\n## %s\n\n`%s`, on %s\n\n", result.Name, result.Command, result.Begun.Format(time.DateOnly))
		if result.Error != "" {
			fmt.Fprintf(w, "**Failed**: %s\n\n", result.Error)
		}
		if result.Notes != "" {
			fmt.Fprintf(w, "    %s\n\n", strings.ReplaceAll(result.Notes, "\n", "\n    "))
		}
		if len(result.Figures) > 0 {
			writeRow(columnNames)
			fmt.Fprintln(w, "|---|---|--:|--:|--:|---|---|")
		}
		for _, figure := range result.Figures {
			writeRow(figure.columns())
		}
	}
}
