package preflight

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/bricks/bricks/internal/base/simd"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/node/config"
)

// These describe the systemd service that the package installs.
const (
	serviceUser      = "bricks"
	serviceConfigDir = "/etc/bricks"
	serviceStateDir  = "/var/lib/bricks" // the unit's StateDirectory=
	serviceDropInDir = "/etc/systemd/system/bricks-node.service.d"
)

// report is the command's output, with the field names of -o json.
type report struct {
	Errors   int        `json:"errors"`
	Warnings int        `json:"warnings"`
	Findings []*Finding `json:"findings"`
	// SIMD names the vector instructions that the tables would use.
	SIMD string `json:"simd"`
}

// Command returns `bricks-node check`. path points to the value of --config.
func Command(path *string) *cobra.Command {
	command := &cobra.Command{
		Use: "check", Short: "Test the configuration against this machine, and say how to fix what is wrong", Args: cobra.NoArgs,
		Long: "Test the configuration against this machine, and say how to fix what is wrong.\n" +
			"It changes nothing. Errors make it exit with 1; warnings do not.",
	}
	var format cli.Format
	format.AddTo(command)
	running := command.Flags().Bool("running", false, "the node is already running, so expect its ports and devices to be in use")
	userName := command.Flags().String("user", "",
		"check file access for the user with this `name` "+
			"(default: you, or "+serviceUser+" if root checks a file in "+serviceConfigDir+")")
	command.RunE = func(c *cobra.Command, _ []string) error {
		user, err := chooseUser(*userName, *path)
		if err != nil {
			return err
		}
		result := newReport(checkFile(*path, Options{Running: *running, User: user}))
		if err := format.Print(c, result, result.write); err != nil {
			return err
		}
		if result.Errors > 0 {
			return cli.Exit(1)
		}
		return nil
	}
	return command
}

// newReport counts the findings by severity.
func newReport(findings []*Finding) report {
	r := report{SIMD: simd.InUse().String(), Findings: append([]*Finding{}, findings...)} // never null in JSON
	for _, finding := range findings {
		if finding.Severity == Error {
			r.Errors++
		} else {
			r.Warnings++
		}
	}
	return r
}

// chooseUser returns the account whose access to files is checked, or nil for the caller's own.
// Without a name, root checks a configuration in serviceConfigDir for the service's account.
func chooseUser(name, path string) (*User, error) {
	isRoot := os.Geteuid() == 0
	if name == "" {
		path, _ = filepath.Abs(path)
		if service, _ := LookupUser(serviceUser); isRoot && filepath.Dir(path) == serviceConfigDir {
			return service, nil
		}
		return nil, nil
	}
	user, err := LookupUser(name)
	switch {
	case err != nil || user.UID == os.Geteuid():
		return nil, err
	case !isRoot:
		return nil, errors.New("only root can check for another user")
	}
	return user, nil
}

// checkFile loads a configuration file, and checks it against this machine. If the file has
// mistakes, only those are reported.
func checkFile(path string, options Options) []*Finding {
	c := &checker{Options: options, sysfs: "/sys", dropInDir: serviceDropInDir}
	var err error
	c.Node, err = config.Load(path)
	if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			c.report(Error, "configuration", "%s", line)
		}
		return c.findings
	}
	if absolute, err := filepath.Abs(path); err == nil && c.User != nil {
		c.checkAccess("configuration", absolute, unix.R_OK)
	}
	return c.run()
}

// write prints the report as text, with each fix below its problem.
func (r report) write(w io.Writer) {
	for _, f := range r.Findings {
		fmt.Fprintf(w, "%s: %s: %s\n", f.Severity, f.Subject, cli.Sanitize(f.Problem))
		if f.Fix != "" {
			fmt.Fprintf(w, "    %s\n", f.Fix)
		}
	}
	fmt.Fprintln(w, "simd:", r.SIMD)
	fmt.Fprintf(w, "errors: %d, warnings: %d\n", r.Errors, r.Warnings)
}
