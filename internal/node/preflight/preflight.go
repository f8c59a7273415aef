// Package preflight implements `bricks-node check`, which tests a node's configuration against its machine
// and changes nothing.
//
// The checks cover the network interfaces or DPDK devices, the process's capabilities, the CPUs and huge pages,
// the listening ports, the data directory and the certificate. Each thing that is wrong becomes a [Finding],
// with a shell command that fixes it where there is one. [Command] runs all checks and prints the findings.
package preflight

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/node/config"
)

// Options say how the node is run.
type Options struct {
	// Running says that the node is running, so it is no problem that its ports, devices and huge pages are in use.
	Running bool
	// User is the account that must be able to use the node's files, or nil for the caller.
	// Only root can check for another account.
	User *User
}

// checker runs the checks for one configuration, and collects their findings.
type checker struct {
	*config.Node
	Options
	sysfs     string // where sysfs is mounted; tests use a directory of their own
	dropInDir string // where the systemd unit's drop-in files are
	findings  []*Finding
}

// run runs all checks. The checks see the calling thread's network namespace and capabilities.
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

// eachDevice calls check for each link's device, with the link's field in the configuration as the subject.
func (c *checker) eachDevice(check func(subject string, device port.Device)) {
	for id, device := range c.Ports().Devices {
		check("links."+port.LinkNames[id], device)
	}
}

// report adds a finding, and returns it so that the caller can attach a fix.
func (c *checker) report(severity Severity, subject, format string, args ...any) *Finding {
	finding := &Finding{Severity: severity, Subject: subject, Problem: fmt.Sprintf(format, args...)}
	c.findings = append(c.findings, finding)
	return finding
}

// readTrimmed returns a small file's content without the space around it. It returns "" if the file
// cannot be read, as for a setting that this kernel lacks.
func readTrimmed(path string) string {
	content, _ := os.ReadFile(path)
	return strings.TrimSpace(string(content))
}

// onDisposableThread runs work on a thread that is then discarded, so work may change the thread's user or affinity.
func onDisposableThread(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		done <- work()
	}()
	return <-done
}
