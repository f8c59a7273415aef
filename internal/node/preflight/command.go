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

// The packaged service's user, where its configuration is, and its unit's StateDirectory.
const serviceUser, serviceDir, serviceState = "bricks", "/etc/bricks", "/var/lib/bricks"

// report is what -o json prints.
type report struct {
	Errors   int        `json:"errors"`
	Warnings int        `json:"warnings"`
	Findings []*Finding `json:"findings"`
	// SIMD names the vector instructions that the tables would use.
	SIMD string `json:"simd"`
}

// Command is `bricks-node check`. Path is the value of --config.
func Command(path *string) *cobra.Command {
	command := &cobra.Command{
		Use: "check", Short: "Test the configuration against this machine, and say how to fix what is wrong", Args: cobra.NoArgs,
		Long: "Test the configuration against this machine, and say how to fix what is wrong.\n" +
			"It changes nothing. Errors make it exit with 1; warnings do not.",
	}
	var format cli.Format
	format.AddTo(command)
	running := command.Flags().Bool("running", false, "the node is running, and holds its ports and devices")
	name := command.Flags().String("user", "", "the `name` that the node runs as (for root and a file in "+serviceDir+", "+serviceUser+")")
	command.RunE = func(c *cobra.Command, _ []string) error {
		user, err := chooseUser(*name, *path)
		if err != nil {
			return err
		}
		r := report{SIMD: simd.InUse().String(), Findings: append([]*Finding{}, checkFile(*path, Options{*running, user})...)}
		for _, finding := range r.Findings {
			if finding.Severity == Error {
				r.Errors++
			} else {
				r.Warnings++
			}
		}
		if err := format.Print(c, r, r.write); err != nil || r.Errors == 0 {
			return err
		}
		return cli.Exit(1)
	}
	return command
}

func chooseUser(name, path string) (*User, error) {
	isRoot := os.Geteuid() == 0
	if name == "" {
		path, _ = filepath.Abs(path)
		if service, _ := LookupUser(serviceUser); isRoot && filepath.Dir(path) == serviceDir {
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

func checkFile(path string, options Options) []*Finding {
	c := &checker{Options: options, sys: "/sys", dropIns: "/etc/systemd/system/bricks-node.service.d"}
	var err error
	if c.Node, err = config.Load(path); err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			c.report(Error, "configuration", "%s", line)
		}
		return c.findings
	}
	if path, err = filepath.Abs(path); err == nil && c.User != nil {
		c.checkAccess("configuration", path, unix.R_OK)
	}
	return c.run()
}

func (r report) write(w io.Writer) {
	for _, f := range r.Findings {
		fmt.Fprintf(w, "%s: %s: %s\n", f.Severity, f.Subject, cli.Text(f.Problem))
		if f.Fix != "" {
			fmt.Fprintf(w, "    %s\n", f.Fix)
		}
	}
	fmt.Fprintln(w, "simd:", r.SIMD)
	fmt.Fprintf(w, "errors: %d, warnings: %d\n", r.Errors, r.Warnings)
}
