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
	maxFileSize   = 1 << 30 // bytes
	maxTitleLines = 20      // lines above the header
	maxErrors     = 20      // bad rows that are reported
)

// Row is a session, with the number of the line on which its row begins.
type Row struct {
	Line    int
	Session *api.Session
}

// File is the content of a CSV file.
type File struct {
	Rows []Row
	// Ignored lists the names in the header that are not known columns.
	Ignored []string
}

// Read reads a CSV file of sessions. If any row is bad it returns no rows, and an error that names
// the line and the cause for each of the first bad rows.
func Read(r io.Reader) (*File, error) {
	content, err := textfile.Read(r, maxFileSize)
	if err != nil {
		return nil, err
	}
	if bytes.Contains(content, []byte(`="`)) {
		content = bareFormula.ReplaceAll(content, []byte("$1$2"))
	}
	p, err := findHeader(content)
	if err != nil {
		return nil, err
	}
	var mistakes []error
	for len(mistakes) < maxErrors {
		cells, err := p.reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if parse, ok := errors.AsType[*csv.ParseError](err); ok {
			mistakes = append(mistakes, fmt.Errorf("line %d: %w", p.skipped+parse.StartLine, parse.Err))
			break // after a stray quote, it is unclear where later rows begin
		}
		if err := p.addRow(cells); err != nil {
			mistakes = append(mistakes, fmt.Errorf("line %d: %w", p.line(), err))
		}
	}
	if len(mistakes) > 0 {
		return nil, errors.Join(mistakes...)
	}
	return &p.File, nil
}

var (
	// bareFormula matches an unquoted cell such as ="007", whose quotes CSV does not allow.
	bareFormula = regexp.MustCompile(`(?m)(^|[,;\t|])="([\w.:/]+)"`)
	// thousands matches a number with one thousands separator, such as 1,234.
	thousands = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
)

// parser holds the state of reading one file. It adds each row to its File.
type parser struct {
	File
	reader  *csv.Reader // begins at the header
	skipped int         // how many lines stand above the header
	columns []*column   // by position in the header; nil for a column that is ignored
	unnamed []int       // the positions of the columns whose header cell is empty
	// keyLines holds the line of the row that has each key (a UE address, a flow or an uplink TEID), to find duplicates.
	keyLines map[keyhash.Key]int
	compiler session.Compiler // checks a row as the cluster would, and derives its keys
}

// newReader returns a CSV reader that allows rows of any length.
func newReader(content []byte, delimiter rune) *csv.Reader {
	reader := csv.NewReader(bytes.NewReader(content))
	reader.Comma, reader.FieldsPerRecord, reader.ReuseRecord = delimiter, -1, true
	reader.TrimLeadingSpace = delimiter != '\t' // the reader would trim tabs too, and so lose empty cells
	return reader
}

// findHeader returns a parser that has read the header. The header is the first line that names the required
// columns, with any delimiter. If there is none, the error is about the first line that names the column ue.
func findHeader(content []byte) (*parser, error) {
	var firstErr error
	var title [][]byte
	for skipped := 0; skipped <= maxTitleLines && len(content) > 0; skipped++ {
		for _, delimiter := range ",;\t|" {
			p := &parser{reader: newReader(content, delimiter), skipped: skipped, keyLines: map[keyhash.Key]int{}}
			names, _ := p.reader.Read()
			if len(names) < 2 || !slices.ContainsFunc(names, func(name string) bool { return textfile.Fold(name) == "ue" }) {
				continue
			}
			err := p.setColumns(names)
			if err == nil {
				return p, p.checkTitle(title)
			}
			firstErr = cmp.Or(firstErr, fmt.Errorf("line %d: %w", p.line(), err))
		}
		line, rest, _ := bytes.Cut(content, []byte("\n"))
		title, content = append(title, line), rest
	}
	return nil, cmp.Or(firstErr, errors.New("no header line names the columns ue, ran and downlink_teid"))
}

// checkTitle fails if the lines above the header hold a session, as in a sheet that was sorted together with
// its header. Such a session would otherwise be skipped in silence.
func (p *parser) checkTitle(lines [][]byte) error {
	for i, line := range lines {
		reader := newReader(line, p.reader.Comma)
		reader.LazyQuotes = true
		cells, _ := reader.Read() // an empty line has no cells
		for _, cell := range cells {
			if address, err := apiconv.ParseUE(unescapeCell(cell)); err == nil {
				return fmt.Errorf("line %d: it has the address %v, but stands above the header on line %d", i+1, address, p.line())
			}
		}
	}
	return nil
}

// line returns the number of the line on which the last row that was read begins.
func (p *parser) line() int {
	line, _ := p.reader.FieldPos(0)
	return p.skipped + line
}

// setColumns maps the header's names to columns. It fails if a column is repeated, or a required column is missing.
func (p *parser) setColumns(names []string) error {
	p.columns = make([]*column, len(names))
	for i, name := range names {
		folded := textfile.Fold(name)
		switch known := slices.IndexFunc(columns, func(c column) bool { return textfile.Fold(c.name) == folded }); {
		case known >= 0 && slices.Contains(p.columns, &columns[known]):
			return fmt.Errorf("the header has the column %s twice", columns[known].name)
		case known >= 0:
			p.columns[i] = &columns[known]
		case folded != "":
			p.Ignored = append(p.Ignored, name)
		default:
			p.unnamed = append(p.unnamed, i)
		}
	}
	for i := range columns {
		if columns[i].required && !slices.Contains(p.columns, &columns[i]) {
			return fmt.Errorf("the header lacks the column %s", columns[i].name)
		}
	}
	return nil
}

// checkSplitNumber fails if a row seems to hold a number such as 1,234 without quotes, which shifts the rest
// of the row by a column. That makes the row too long, or puts the last digits in an ignored column.
func (p *parser) checkSplitNumber(cells []string) error {
	for i := 0; p.reader.Comma == ',' && i < len(p.columns) && i+1 < len(cells); i++ {
		if p.columns[i] == nil || len(cells) <= len(p.columns) && p.columns[i+1] != nil {
			continue
		}
		if joined := cells[i] + "," + cells[i+1]; thousands.MatchString(joined) {
			return fmt.Errorf("%s may be one number; write it without the comma, or if it is two, remove the ignored column", joined)
		}
	}
	return nil
}

// addRow reads a row's cells into a session, and adds the session to the File. It skips a row of empty cells.
func (p *parser) addRow(cells []string) error {
	if err := p.checkSplitNumber(cells); err != nil {
		return err
	}
	parsed, line, empty := &api.Session{}, p.line(), true
	for i, cell := range cells {
		cell = unescapeCell(cell)
		switch {
		case cell == "":
			continue
		case i >= len(p.columns):
			return fmt.Errorf("%.64q stands beyond the header's %d columns", cell, len(p.columns))
		case slices.Contains(p.unnamed, i):
			return fmt.Errorf("%.64q stands in column %d, which has no name", cell, i+1)
		case p.columns[i] != nil:
			if err := p.columns[i].read(parsed, cell); err != nil {
				return fmt.Errorf("%s %.64q: %w", p.columns[i].name, cell, err)
			}
		}
		empty = false
	}
	if empty {
		return nil
	}
	return p.addSession(parsed, line)
}

// addSession validates a row's session, checks that no earlier row has any of its keys, and adds it to
// the File in its normal form.
func (p *parser) addSession(parsed *api.Session, line int) error {
	rules, err := apiconv.FromAPI(parsed)
	if err == nil {
		err = p.compiler.Compile(rules, &keyhash.Hasher{})
	}
	if err != nil {
		return err
	}
	for _, match := range p.compiler.Matches {
		if earlier, taken := p.keyLines[match.Key]; taken {
			return fmt.Errorf("%s is on line %d too", session.Describe(match.Key), earlier)
		}
		if match.Key != session.TunnelKey(0) { // TEID 0 means that the cluster chooses one
			p.keyLines[match.Key] = line
		}
	}
	normalised := apiconv.ToAPI(rules)
	normalised.Node = parsed.Node
	p.Rows = append(p.Rows, Row{line, normalised})
	return nil
}
