package sessioncsv

import (
	"encoding/csv"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/textfile"
)

// Write writes sessions as CSV, so that Read returns them unchanged, and so that no cell can act
// as a formula in a spreadsheet.
func Write(w io.Writer, sessions []*api.Session) error {
	writer, cells := csv.NewWriter(w), make([]string, len(columns))
	for i, c := range columns {
		cells[i] = c.name
	}
	_ = writer.Write(cells) // the writer keeps its first error
	for _, s := range sessions {
		for i, c := range columns {
			cells[i] = escapeCell(c.write(s))
		}
		_ = writer.Write(cells)
	}
	writer.Flush()
	return writer.Error()
}

// escapeCell puts an apostrophe, which marks text in a spreadsheet, before a cell that starts with neither a letter nor
// a digit. It does the same after a semicolon, where spreadsheets in much of the world start a new cell, quoted or not.
func escapeCell(cell string) string {
	parts := strings.Split(cell, ";")
	for i, part := range parts {
		if first, _ := utf8.DecodeRuneInString(part); part != "" && !unicode.IsLetter(first) && !unicode.IsDigit(first) {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}

// unescapeCell trims a cell, and removes what keeps a spreadsheet from interpreting it: either
// ="..." around the cell, or the apostrophes of escapeCell.
func unescapeCell(cell string) string {
	cell = textfile.Trim(cell)
	if len(cell) >= 3 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return textfile.Trim(cell[2 : len(cell)-1])
	}
	return strings.ReplaceAll(strings.TrimPrefix(cell, "'"), ";'", ";")
}
