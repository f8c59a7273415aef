package sessioncsv

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

var (
	// scientific matches a number that a spreadsheet has rounded, such as 1.01E+12.
	scientific = regexp.MustCompile(`^\d([.,]\d+[eE]\+?|[eE]\+)\d+$`)
	// emptyFraction matches a whole number such as 26.0 or 26,00. It does not match three zeros,
	// which could be a group of thousands.
	emptyFraction = regexp.MustCompile(`^(\d+)[.,]00?$`)
)

var errScientific = errors.New("a spreadsheet has rounded it; format the column as text and enter it again")

// parseNumber parses a whole number up to limit, in decimal or, after 0x, in hexadecimal.
// It refuses text that could be either, such as 010.
func parseNumber(text string, limit uint64) (uint64, error) {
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

// ParseTEID parses a TEID, in decimal or, after 0x, in hexadecimal.
func ParseTEID(text string) (uint32, error) {
	value, err := parseNumber(text, math.MaxUint32)
	return uint32(value), err
}
