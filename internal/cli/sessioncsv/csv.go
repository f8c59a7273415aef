package sessioncsv

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/base/textfile"
	"github.com/bricks/bricks/internal/control/apiconv"
	"github.com/bricks/bricks/internal/session"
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
		if err := t.addRow(cells); err != nil {
			mistakes = append(mistakes, fmt.Errorf("line %d: %w", t.line(), err))
		}
	}
	if len(mistakes) > 0 {
		return nil, errors.Join(mistakes...)
	}
	return &t.File, nil
}

var (
	// bareFormula is a cell such as ="007", whose quotes CSV does not allow.
	bareFormula = regexp.MustCompile(`(?m)(^|[,;\t|])="([\w.:/]+)"`)
	thousands   = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
)

// table is a file being read.
type table struct {
	File
	reader   *csv.Reader
	skipped  int       // lines above the header
	columns  []*column // nil where ignored
	nameless []int     // the columns whose header is empty
	owners   map[keyhash.Key]int
	compiler session.Compiler
}

func newReader(content []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(content))
	reader.Comma, reader.FieldsPerRecord, reader.ReuseRecord = delimiter, -1, true
	reader.TrimLeadingSpace = delimiter != '\t' // a tab is a space to the reader
	return reader
}

// findHeader looks for the first line that names the required columns, under any
// delimiter. Failing that, it says what is wrong with the first that names ue.
func findHeader(content []byte) (*table, error) {
	var nearest error
	var title [][]byte
	for skipped := 0; skipped <= maxTitleLines && len(content) > 0; skipped++ {
		for _, delimiter := range ",;\t|" {
			t := &table{reader: newReader(content, delimiter), skipped: skipped, owners: map[keyhash.Key]int{}}
			names, _ := t.reader.Read()
			if len(names) < 2 || !slices.ContainsFunc(names, func(name string) bool { return textfile.Fold(name) == "ue" }) {
				continue
			}
			err := t.setColumns(names)
			if err == nil {
				return t, t.checkTitle(title)
			}
			nearest = cmp.Or(nearest, fmt.Errorf("line %d: %w", t.line(), err))
		}
		line, rest, _ := bytes.Cut(content, []byte("\n"))
		title, content = append(title, line), rest
	}
	return nil, cmp.Or(nearest, errors.New("no header line names the columns ue, ran and downlink_teid"))
}

// checkTitle finds sessions above the header, as in a sheet that was sorted together with it.
func (t *table) checkTitle(lines [][]byte) error {
	for i, line := range lines {
		reader := newReader(line, t.reader.Comma)
		reader.LazyQuotes = true
		cells, _ := reader.Read() // an empty line has none
		for _, cell := range cells {
			if address, err := apiconv.ParseUE(unwrap(cell)); err == nil {
				return fmt.Errorf("line %d: it has the address %v, but stands above the header on line %d", i+1, address, t.line())
			}
		}
	}
	return nil
}

// line is where the row that was read last began.
func (t *table) line() int {
	line, _ := t.reader.FieldPos(0)
	return t.skipped + line
}

func (t *table) setColumns(names []string) error {
	t.columns = make([]*column, len(names))
	for i, name := range names {
		folded := textfile.Fold(name)
		switch known := slices.IndexFunc(columns, func(c column) bool { return textfile.Fold(c.name) == folded }); {
		case known >= 0 && slices.Contains(t.columns, &columns[known]):
			return fmt.Errorf("the header has the column %s twice", columns[known].name)
		case known >= 0:
			t.columns[i] = &columns[known]
		case folded != "":
			t.Ignored = append(t.Ignored, name)
		default:
			t.nameless = append(t.nameless, i)
		}
	}
	for i := range columns {
		if columns[i].required && !slices.Contains(t.columns, &columns[i]) {
			return fmt.Errorf("the header lacks the column %s", columns[i].name)
		}
	}
	return nil
}

// checkSplitNumber finds 1,234 without quotes, which shifts the rest of its row by a column.
// That makes the row too long, or puts the last digits where nothing reads them.
func (t *table) checkSplitNumber(cells []string) error {
	for i := 0; t.reader.Comma == ',' && i < len(t.columns) && i+1 < len(cells); i++ {
		if t.columns[i] == nil || len(cells) <= len(t.columns) && t.columns[i+1] != nil {
			continue
		}
		if joined := cells[i] + "," + cells[i+1]; thousands.MatchString(joined) {
			return fmt.Errorf("%s may be one number; write it without the comma, or if it is two, remove the ignored column", joined)
		}
	}
	return nil
}

func (t *table) addRow(cells []string) error {
	if err := t.checkSplitNumber(cells); err != nil {
		return err
	}
	plain, line, empty := &api.Session{}, t.line(), true
	for i, cell := range cells {
		switch cell = unwrap(cell); {
		case cell == "":
			continue
		case i >= len(t.columns):
			return fmt.Errorf("%.64q stands beyond the header's %d columns", cell, len(t.columns))
		case slices.Contains(t.nameless, i):
			return fmt.Errorf("%.64q stands in column %d, which has no name", cell, i+1)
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
	rules, err := apiconv.FromAPI(plain)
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
	understood := apiconv.ToAPI(rules)
	understood.Node = plain.Node
	t.Rows = append(t.Rows, Row{line, understood})
	return nil
}
