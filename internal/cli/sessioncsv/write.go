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

// Write writes sessions so that Read returns them as they are, and so that no
// cell can act as a formula.
func Write(w io.Writer, sessions []*api.Session) error {
	writer, cells := csv.NewWriter(w), make([]string, len(columns))
	for i, c := range columns {
		cells[i] = c.name
	}
	_ = writer.Write(cells) // the writer keeps its first error
	for _, s := range sessions {
		for i, c := range columns {
			cells[i] = wrap(c.write(s))
		}
		_ = writer.Write(cells)
	}
	writer.Flush()
	return writer.Error()
}

// wrap puts an apostrophe before a cell that starts with no letter or digit. It does the same
// after a semicolon, where spreadsheets in much of the world start a new cell, quoted or not.
func wrap(cell string) string {
	parts := strings.Split(cell, ";")
	for i, part := range parts {
		if first, _ := utf8.DecodeRuneInString(part); part != "" && !unicode.IsLetter(first) && !unicode.IsDigit(first) {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}

// unwrap takes off what keeps a spreadsheet from interpreting a cell: ="...", or wrap's apostrophes.
func unwrap(cell string) string {
	if cell = textfile.Trim(cell); len(cell) >= 3 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return textfile.Trim(cell[2 : len(cell)-1])
	}
	return strings.ReplaceAll(strings.TrimPrefix(cell, "'"), ";'", ";")
}
