package sessioncsv

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/internal/textfile"
	"github.com/bricks/bricks/keyhash"
)

// Limits of a file.
const (
	MaxFileSize = 1 << 30

	maxTitleLines = 20
	maxErrors     = 20
)

// Row is a session and where it stood.
type Row struct {
	Line    int
	Session *api.Session
}

// File is what Read understood.
type File struct {
	Rows []Row
	// Ignored lists the columns that mean nothing to Bricks.
	Ignored []string
}

// Read returns every row, or else what is wrong with the first bad ones.
func Read(r io.Reader) (*File, error) {
	content, err := textfile.Read(r, MaxFileSize)
	if err != nil {
		return nil, err
	}
	if bytes.Contains(content, []byte(`="`)) {
		content = bareFormula.ReplaceAll(content, []byte("$1$2"))
	}
	t, err := findHeader(content)
	if err != nil {
		return nil, err
	}
	var mistakes []error
	for len(mistakes) < maxErrors {
		cells, err := t.reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if parse, is := errors.AsType[*csv.ParseError](err); is {
			mistakes = append(mistakes, fmt.Errorf("line %d: %w", t.skipped+parse.StartLine, parse.Err))
			break // after a stray quote, nothing is certain
		}
		line, _ := t.reader.FieldPos(0)
		if err := t.addRow(t.skipped+line, cells); err != nil {
			mistakes = append(mistakes, fmt.Errorf("line %d: %w", t.skipped+line, err))
		}
	}
	if len(mistakes) > 0 {
		return nil, errors.Join(mistakes...)
	}
	return &t.File, nil
}

// bareFormula is a cell such as ="007", whose quotes CSV does not allow.
var bareFormula = regexp.MustCompile(`(?m)(^|[,;\t|])="([\w.:/]+)"`)

// table is a file being read.
type table struct {
	File
	reader   *csv.Reader
	skipped  int       // lines above the header
	columns  []*column // nil where ignored
	owners   map[keyhash.Key]int
	compiler session.Compiler
}

func newReader(content []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(content))
	reader.Comma, reader.FieldsPerRecord, reader.ReuseRecord = delimiter, -1, true
	reader.TrimLeadingSpace = delimiter != '\t' // a tab is a space to the reader
	return reader
}

// findHeader looks for the first line that names the ue column and another, under
// any delimiter.
func findHeader(content []byte) (*table, error) {
	for skipped := 0; skipped <= maxTitleLines && len(content) > 0; skipped++ {
		for _, delimiter := range ",;\t|" {
			reader := newReader(content, delimiter)
			names, _ := reader.Read()
			if len(names) > 1 && slices.ContainsFunc(names, func(name string) bool { return fold(name) == "ue" }) {
				t := &table{reader: reader, skipped: skipped, owners: map[keyhash.Key]int{}}
				return t, t.setColumns(names)
			}
		}
		_, content, _ = bytes.Cut(content, []byte("\n"))
	}
	return nil, errors.New("no header line names the columns ue, ran and downlink_teid")
}

// fold makes "Downlink TEID" and "downlink_teid" the same.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

func (t *table) setColumns(names []string) error {
	t.columns = make([]*column, len(names))
	for i, name := range names {
		switch known := slices.IndexFunc(columns, func(c column) bool { return fold(c.name) == fold(name) }); {
		case known >= 0 && slices.Contains(t.columns, &columns[known]):
			return fmt.Errorf("the header has the column %s twice", columns[known].name)
		case known >= 0:
			t.columns[i] = &columns[known]
		case fold(name) != "":
			t.Ignored = append(t.Ignored, name)
		}
	}
	for i := range columns {
		if columns[i].required && !slices.Contains(t.columns, &columns[i]) {
			return fmt.Errorf("the header lacks the column %s", columns[i].name)
		}
	}
	return nil
}

// unwrap takes off what keeps a spreadsheet from interpreting a cell: ="..." or '.
func unwrap(cell string) string {
	cell = strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' })
	if len(cell) >= 3 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return strings.TrimPrefix(cell, "'")
}

func (t *table) addRow(line int, cells []string) error {
	plain, empty := &api.Session{}, true
	for i, cell := range cells {
		switch cell = unwrap(cell); {
		case cell == "":
			continue
		case i >= len(t.columns):
			return fmt.Errorf("%.64q stands beyond the header's %d columns", cell, len(t.columns))
		case t.columns[i] != nil:
			if err := t.columns[i].read(plain, cell); err != nil {
				return fmt.Errorf("%s %.64q: %w", t.columns[i].name, cell, err)
			}
		}
		empty = false
	}
	if empty {
		return nil
	}
	rules, err := session.FromAPI(plain)
	if err == nil {
		err = t.compiler.Compile(rules, &keyhash.Hasher{})
	}
	if err != nil {
		return err
	}
	for _, match := range t.compiler.Matches {
		if earlier, taken := t.owners[match.Key]; taken {
			return fmt.Errorf("%s is on line %d too", session.Describe(match.Key), earlier)
		}
		if match.Key != session.TunnelKey(0) {
			t.owners[match.Key] = line
		}
	}
	understood := rules.ToAPI()
	understood.Node = plain.Node
	t.Rows = append(t.Rows, Row{line, understood})
	return nil
}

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
			if cells[i] = c.write(s); cells[i] != "" && strings.ContainsRune("=+-@'", rune(cells[i][0])) {
				cells[i] = "'" + cells[i]
			}
		}
		_ = writer.Write(cells)
	}
	writer.Flush()
	return writer.Error()
}
