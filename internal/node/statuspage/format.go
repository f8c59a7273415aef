package statuspage

import (
	"html/template"
	"slices"
	"strconv"
	"strings"
	"time"
)

// templateFuncs are the functions with which page.html formats values.
var templateFuncs = template.FuncMap{
	"abbreviate":    func(count uint64) string { return abbreviate(float64(count)) },
	"groupDigits":   groupDigits,
	"roundDuration": roundDuration,
	"utc":           func(t time.Time) string { return t.UTC().Format("Jan 2 15:04:05 UTC") },
	"join":          func(names []string) string { return strings.Join(names, ", ") },
	"contains":      slices.Contains[[]string],
}

// abbreviate writes a number with three digits at most and an SI prefix, as in "1.5k" or "14M".
func abbreviate(value float64) string {
	prefixes := []string{"", "k", "M", "G", "T", "P", "E"}
	for ; value >= 999.5; value /= 1000 {
		prefixes = prefixes[1:]
	}
	if prefixes[0] == "" || value >= 9.95 {
		return strconv.FormatFloat(value, 'f', 0, 64) + prefixes[0]
	}
	return strconv.FormatFloat(value, 'f', 1, 64) + prefixes[0]
}

// groupDigits writes a number in full, as in "1,234,567".
func groupDigits(count uint64) string {
	digits := strconv.FormatUint(count, 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// roundDuration rounds to whole seconds, or to milliseconds below a second.
func roundDuration(d time.Duration) time.Duration {
	if d < time.Second {
		return d.Round(time.Millisecond)
	}
	return d.Round(time.Second)
}
