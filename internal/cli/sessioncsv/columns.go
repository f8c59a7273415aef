// Package sessioncsv reads and writes sessions as CSV, the way spreadsheets do.
package sessioncsv

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/bricks/bricks/api"
)

type column struct {
	name     string
	required bool
	read     func(s *api.Session, cell string) error // for a cell that is not empty
	write    func(s *api.Session) string
}

var columns = []column{
	list("ue", true, func(s *api.Session) *[]string { return &s.Ue }),
	text("ran", true, func(s *api.Session) *string { return &s.Ran }),
	number("downlink_teid", true, func(s *api.Session) *uint32 { return &s.DownlinkTeid }),
	text("node", false, func(s *api.Session) *string { return &s.Node }),
	text("region", false, func(s *api.Session) *string { return &s.Region }),
	number("uplink_teid", false, func(s *api.Session) *uint32 { return &s.UplinkTeid }),
	number("qfi", false, func(s *api.Session) *uint32 { return &s.Qfi }),
	{"imsi", false, readIMSI, (*api.Session).GetImsi},
	list("flows", false, func(s *api.Session) *[]string { return &s.Flows }),
	number("max_uplink_kbps", false, func(s *api.Session) *uint64 { return &s.MaxUplinkKbps }),
	number("max_downlink_kbps", false, func(s *api.Session) *uint64 { return &s.MaxDownlinkKbps }),
	{"pinned", false, readPinned, func(s *api.Session) string { return strconv.FormatBool(s.GetPinned()) }},
}

func text(name string, required bool, field func(*api.Session) *string) column {
	return column{name, required, func(s *api.Session, cell string) error {
		if *field(s) = cell; strings.ContainsFunc(cell, unicode.IsControl) {
			return errors.New("it has a line break, a tab or another control character")
		}
		return nil
	}, func(s *api.Session) string { return *field(s) }}
}

func list(name string, required bool, field func(*api.Session) *[]string) column {
	return column{name, required, func(s *api.Session, cell string) error {
		*field(s) = strings.Fields(strings.NewReplacer(",", " ", ";", " ").Replace(cell))
		return nil
	}, func(s *api.Session) string { return strings.Join(*field(s), " ") }}
}

func number[N uint32 | uint64](name string, required bool, field func(*api.Session) *N) column {
	return column{name, required, func(s *api.Session, cell string) error {
		value, err := ParseNumber(cell, uint64(^N(0)))
		*field(s) = N(value)
		return err
	}, func(s *api.Session) string { return strings.TrimPrefix(strconv.FormatUint(uint64(*field(s)), 10), "0") }}
}

var (
	scientific = regexp.MustCompile(`^\d([.,]\d+[eE]\+?|[eE]\+)\d+$`)
	// Three zeros could be a thousands group, so they are not among these.
	emptyFraction = regexp.MustCompile(`^(\d+)[.,]00?$`)
)

var errScientific = errors.New("a spreadsheet has rounded it; format the column as text and enter it again")

// ParseNumber reads decimal, or hexadecimal after 0x, and refuses what could be either.
func ParseNumber(text string, limit uint64) (uint64, error) {
	digits, base := strings.ToLower(text), 10
	if hex, isHex := strings.CutPrefix(digits, "0x"); isHex {
		digits, base = hex, 16
	} else if strings.ContainsAny(digits, ".,+") {
		if scientific.MatchString(digits) {
			return 0, errScientific
		}
		digits = emptyFraction.ReplaceAllString(digits, "$1")
	}
	value, err := strconv.ParseUint(digits, base, 64)
	switch {
	case errors.Is(err, strconv.ErrRange) || value > limit:
		return 0, fmt.Errorf("it is above %d", limit)
	case err != nil:
		return 0, errors.New("write a whole number without separators, in decimal or with 0x for hexadecimal")
	case base == 10 && digits[0] == '0' && value > 9:
		return 0, errors.New("leading zeros suggest hexadecimal; write 0x in front if so, or drop the zeros")
	}
	return value, nil
}

// ParseTEID reads a tunnel's ID.
func ParseTEID(text string) (uint32, error) {
	value, err := ParseNumber(text, math.MaxUint32)
	return uint32(value), err
}

func readIMSI(s *api.Session, cell string) error {
	s.Imsi = strings.TrimPrefix(strings.ToLower(cell), "imsi-")
	if scientific.MatchString(cell) {
		return errScientific
	}
	if len(s.Imsi) < 14 && strings.Trim(s.Imsi, "0123456789") == "" {
		return errors.New("it is too short; if a spreadsheet dropped leading zeros, format the column as text and enter it again")
	}
	return nil
}

func readPinned(s *api.Session, cell string) error {
	pinned, known := map[string]bool{"true": true, "yes": true, "1": true, "false": false, "no": false, "0": false}[strings.ToLower(cell)]
	if !known {
		return errors.New("write true or false")
	}
	s.Pinned = &pinned
	return nil
}
