package sessioncsv

import (
	"errors"
	"strconv"
	"strings"
	"unicode"

	"github.com/bricks/bricks/api"
)

// column describes one column of a file, and converts between its cells and a field of a session.
type column struct {
	name     string
	required bool                                    // the header must have this column
	read     func(s *api.Session, cell string) error // called only for a cell that is not empty
	write    func(s *api.Session) string
}

// The values of column.required.
const required, optional = true, false

// columns lists every known column, in the order in which they are written.
var columns = []column{
	listColumn("ue", required, func(s *api.Session) *[]string { return &s.Ue }),
	textColumn("ran", required, func(s *api.Session) *string { return &s.Ran }),
	numberColumn("downlink_teid", required, func(s *api.Session) *uint32 { return &s.DownlinkTeid }),
	textColumn("node", optional, func(s *api.Session) *string { return &s.Node }),
	textColumn("region", optional, func(s *api.Session) *string { return &s.Region }),
	numberColumn("uplink_teid", optional, func(s *api.Session) *uint32 { return &s.UplinkTeid }),
	numberColumn("qfi", optional, func(s *api.Session) *uint32 { return &s.Qfi }),
	{"imsi", optional, readIMSI, (*api.Session).GetImsi},
	listColumn("flows", optional, func(s *api.Session) *[]string { return &s.Flows }),
	numberColumn("max_uplink_kbps", optional, func(s *api.Session) *uint64 { return &s.MaxUplinkKbps }),
	numberColumn("max_downlink_kbps", optional, func(s *api.Session) *uint64 { return &s.MaxDownlinkKbps }),
	{"pinned", optional, readPinned, func(s *api.Session) string { return strconv.FormatBool(s.GetPinned()) }},
}

// textColumn returns a column for a string. field returns the address of that string in a session.
func textColumn(name string, required bool, field func(*api.Session) *string) column {
	return column{name, required, func(s *api.Session, cell string) error {
		*field(s) = cell
		if strings.ContainsFunc(cell, unicode.IsControl) {
			return errors.New("it has a line break, a tab or another control character")
		}
		return nil
	}, func(s *api.Session) string { return *field(s) }}
}

// listColumn returns a column for a list of strings, which spaces, commas or semicolons separate within the cell.
func listColumn(name string, required bool, field func(*api.Session) *[]string) column {
	return column{name, required, func(s *api.Session, cell string) error {
		*field(s) = strings.Fields(strings.NewReplacer(",", " ", ";", " ").Replace(cell))
		return nil
	}, func(s *api.Session) string { return strings.Join(*field(s), " ") }}
}

// numberColumn returns a column for a whole number. Zero is written as an empty cell.
func numberColumn[N uint32 | uint64](name string, required bool, field func(*api.Session) *N) column {
	return column{name, required, func(s *api.Session, cell string) error {
		value, err := parseNumber(cell, uint64(^N(0)))
		*field(s) = N(value)
		return err
	}, func(s *api.Session) string { return strings.TrimPrefix(strconv.FormatUint(uint64(*field(s)), 10), "0") }}
}

// readIMSI reads an IMSI, which may have the "imsi-" prefix of a 5G SUPI. A spreadsheet that takes an IMSI
// for a number rounds it or drops its leading zeros, so readIMSI refuses the signs of both.
func readIMSI(s *api.Session, cell string) error {
	s.Imsi = strings.TrimPrefix(strings.ToLower(cell), "imsi-")
	if scientific.MatchString(cell) {
		return errScientific
	}
	const minIMSIDigits = 14
	if len(s.Imsi) < minIMSIDigits && strings.Trim(s.Imsi, "0123456789") == "" {
		return errors.New("it is too short; if a spreadsheet dropped leading zeros, format the column as text and enter it again")
	}
	return nil
}

// readPinned reads whether rebalancing must leave the session on its node.
func readPinned(s *api.Session, cell string) error {
	pinned, known := map[string]bool{"true": true, "yes": true, "1": true, "false": false, "no": false, "0": false}[strings.ToLower(cell)]
	if !known {
		return errors.New("write true or false")
	}
	s.Pinned = &pinned
	return nil
}
