// Package preflight tests a node's configuration against its machine, and changes nothing.
package preflight

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/node/config"
)

// Severity is how much a finding matters.
type Severity string

// With an Error, the node would not start or would not forward as it must.
const (
	Error   Severity = "error"
	Warning Severity = "warning"
)

// Finding is one thing that is wrong.
type Finding struct {
	Severity Severity `json:"severity"`
	// Subject is the configuration's field, or else the part of the machine.
	Subject string `json:"subject"`
	// Problem also says what to do, where no command can do it.
	Problem string `json:"problem"`
	// Fix is a command for root's shell.
	Fix string `json:"fix,omitempty"`
}

// Options say how the node is run.
type Options struct {
	// Running accepts that the node holds its ports, devices and huge pages already.
	Running bool
	// User must be able to use the node's files; nil is the caller. Only root can ask for another.
	User *User
}

type checker struct {
	*config.Node
	Options
	sys      string // where sysfs is
	dropIns  string // where the service's drop-ins are
	findings []*Finding
}

// run looks at the calling thread's network namespace and capabilities.
func (c *checker) run() []*Finding {
	if c.Driver == "dpdk" {
		c.checkDPDK()
	} else {
		c.eachDevice(c.checkInterface)
	}
	c.checkCapabilities()
	c.checkCPUs()
	c.checkTransparentHugePages()
	c.checkListeners()
	c.checkPFCP()
	c.checkDataDir()
	c.checkCertificate()
	return c.findings
}

func (c *checker) eachDevice(check func(subject string, device port.Device)) {
	for id, device := range c.Ports().Devices {
		check("links."+port.LinkNames[id], device)
	}
}

func (c *checker) report(severity Severity, subject, format string, args ...any) *Finding {
	finding := &Finding{Severity: severity, Subject: subject, Problem: fmt.Sprintf(format, args...)}
	c.findings = append(c.findings, finding)
	return finding
}

// fix adds a command, to be run after any earlier one.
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

// fixByWriting is for the kernel's settings.
func (f *Finding) fixByWriting(value any, path string) {
	f.fix("echo", value).Fix += " > " + quote(path)
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// quote makes text one word of a shell's command, with nothing in it that a terminal would act on.
func quote(text string) string {
	switch {
	case plainWord.MatchString(text):
		return text
	case utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }):
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	default:
		return `$'\x` + strings.ReplaceAll(fmt.Sprintf("% x", text), " ", `\x`) + "'"
	}
}

// readSetting returns "" for one that this kernel lacks.
func readSetting(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

// onSpareThread runs work on a thread that then ends, with whatever work did to it.
func onSpareThread(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- work()
	}()
	return <-done
}
