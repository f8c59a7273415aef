package epcsim

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/lab"
	"github.com/bricks/bricks/internal/testbed/lab/inprocess"
)

// clusterFlags describe a cluster to build.
type clusterFlags struct {
	options  lab.Options
	settings []string       // KEY=VALUE, from --set
	flags    *pflag.FlagSet // these flags alone, to tell whether any was given
}

func newClusterFlags(command *cobra.Command) *clusterFlags {
	c := &clusterFlags{flags: pflag.NewFlagSet("", pflag.ContinueOnError)}
	c.flags.IntVar(&c.options.Nodes, "nodes", 4, "number of nodes in the cluster")
	c.flags.StringVar(&c.options.Driver, "driver", "afpacket", "the nodes' packet driver: afpacket, afxdp or dpdk")
	c.flags.IntVar(&c.options.Workers, "workers", 1, "number of workers (forwarding threads) in each node")
	c.flags.BoolVar(&c.options.Direct, "direct", false,
		"connect a single node straight to the simulator, with no router, to measure the node alone")
	c.flags.StringArrayVar(&c.settings, "set", nil, "override a cluster setting: `KEY=VALUE`")
	command.Flags().AddFlagSet(c.flags)
	return c
}

// parse checks the flags, and returns the options for a lab with the given name.
func (c *clusterFlags) parse(name string) (options lab.Options, err error) {
	options = c.options
	if options.Nodes < 1 || options.Workers < 1 {
		return options, errors.New("--nodes and --workers must be at least 1")
	}
	if options.Direct && !c.flags.Changed("nodes") {
		options.Nodes = 1
	}
	options.Name = name
	options.Settings, err = cli.ParseSettings(c.settings)
	return options, err
}

// testbedFlags choose between an existing lab and a temporary cluster that ends with the command.
type testbedFlags struct {
	*clusterFlags
	name      string // an existing lab, or empty
	inProcess bool
}

func newTestbedFlags(command *cobra.Command) *testbedFlags {
	t := &testbedFlags{clusterFlags: newClusterFlags(command)}
	command.Flags().StringVar(&t.name, "name", "",
		"use the running lab with this name (default: start a cluster, and remove it afterwards)")
	command.Flags().BoolVar(&t.inProcess, "in-process", false, "run the cluster within this process, instead of in network namespaces")
	return t
}

// temporary reports whether the cluster ends with the command.
func (t *testbedFlags) temporary() bool { return t.name == "" }

// with runs work on the chosen cluster. To build a temporary cluster for an unprivileged user, it runs the whole
// command again in a user namespace, or uses an in-process cluster if the machine allows no user namespace.
func (t *testbedFlags) with(c *cobra.Command, work func(lab.Testbed) error) error {
	if !t.temporary() {
		return t.withExisting(work)
	}
	options, err := t.parse(fmt.Sprintf("sim%d", os.Getpid()))
	if err != nil {
		return err
	}
	if !t.inProcess && !lab.Permitted() {
		if err := runSandboxed(c.Context()); !errors.Is(err, lab.ErrNoSandbox) {
			return err
		}
	}
	var testbed lab.Testbed
	if t.inProcess || !lab.Permitted() {
		if options.Driver != "afpacket" || options.Direct {
			return errors.New("--driver and --direct need the namespace lab")
		}
		fmt.Fprintf(c.ErrOrStderr(), "starting %d nodes as an in-process cluster\n", options.Nodes)
		testbed, err = inprocess.Up(c.Context(), options, zerolog.Nop())
	} else {
		fmt.Fprintf(c.ErrOrStderr(), "starting %d nodes in the namespace lab\n", options.Nodes)
		testbed, err = lab.Up(c.Context(), options)
	}
	if err != nil {
		return err
	}
	err = work(testbed)
	if downErr := testbed.Down(); downErr != nil {
		return errors.Join(err, downErr)
	}
	return err
}

// withExisting runs work on the lab given by --name. It refuses flags that describe a new cluster.
func (t *testbedFlags) withExisting(work func(lab.Testbed) error) (err error) {
	t.flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed || t.inProcess {
			err = errors.New("--name uses a lab as it is: leave out --nodes, --driver, --workers, --direct, --set and --in-process")
		}
	})
	if err != nil {
		return err
	}
	existing, err := lab.Open(t.name)
	if err != nil {
		return err
	}
	return work(existing)
}

// runSandboxed runs this program's command line again, as root of a new user namespace.
func runSandboxed(ctx context.Context) error {
	command, cleanup, err := lab.Sandbox()
	if err != nil {
		return err
	}
	defer cleanup()
	command.SysProcAttr.Setpgid = true // or else a Ctrl-C would reach the child twice
	return runChild(ctx, command, command.Start)
}

// runChild runs a command on this process's standard streams, and returns its exit status as
// a [cli.Exit]. The caller's start function starts the command, so that it can choose the namespace. When ctx ends, the
// command gets SIGINT.
func runChild(ctx context.Context, command *exec.Cmd, start func() error) error {
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = command.Process.Signal(syscall.SIGINT) })()
	err := command.Wait()
	if exit, is := errors.AsType[*exec.ExitError](err); is {
		return cli.Exit(max(exit.ExitCode(), 1))
	}
	return err
}
