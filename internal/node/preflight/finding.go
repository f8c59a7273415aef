package preflight

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Severity says how much a finding matters.
type Severity string

// These are the severities.
const (
	// Error means that the node would not start, or would not forward correctly.
	Error Severity = "error"
	// Warning means that the node would run, but that something deserves the operator's attention.
	Warning Severity = "warning"
)

// Finding is one thing that is wrong with the configuration or the machine.
type Finding struct {
	Severity Severity `json:"severity"`
	// Subject is the configuration's field, or else the part of the machine.
	Subject string `json:"subject"`
	// Problem says what is wrong, and also what to do if no command can do it.
	Problem string `json:"problem"`
	// Fix is a shell command, to be run as root, that corrects the problem. It may be empty.
	Fix string `json:"fix,omitempty"`
}

// fix appends a command to the finding's Fix, to be run after any earlier one. It quotes each word.
func (f *Finding) fix(words ...any) *Finding {
	if f.Fix != "" {
		f.Fix += " &&"
	}
	for _, word := range words {
		f.Fix += " " + quote(fmt.Sprint(word))
	}
	f.Fix = strings.TrimSpace(f.Fix)
	return f
}

// fixByWriting appends a command that writes a value to a kernel setting in /proc or /sys.
func (f *Finding) fixByWriting(value any, path string) {
	f.fix("echo", value)
	f.Fix += " > " + quote(path)
}

// shellSafe matches the words that need no quotes in a shell.
var shellSafe = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// quote makes text one word of a shell's command, with nothing in it that a terminal would act on.
func quote(text string) string {
	switch {
	case shellSafe.MatchString(text):
		return text
	case utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }):
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	default:
		return `$'\x` + strings.ReplaceAll(fmt.Sprintf("% x", text), " ", `\x`) + "'"
	}
}
