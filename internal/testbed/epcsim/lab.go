package epcsim

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// labCommands builds the subcommands of `epcsim lab`. A lab is a cluster and its network, in network namespaces.
type labCommands struct {
	*app
	name string // the lab that --name selects
}

// labCommand returns the command `epcsim lab`.
func (a *app) labCommand() *cobra.Command {
	l := &labCommands{app: a}
	group := cli.Group(
		"lab",
		"Manage a lab: a cluster and its network on this machine, in network namespaces",
		l.up(),
		l.down(),
		l.exec(),
		l.phone(),
		l.nodeCommand("kill", "SIGKILL a node", "killed", func(_ *cobra.Command, opened *lab.Lab, node string) error {
			return opened.Kill(node)
		}),
		l.nodeCommand(
			"stop",
			"SIGTERM a node, which hands its traffic over first",
			"stopped",
			func(_ *cobra.Command, opened *lab.Lab, node string) error {
				return opened.Signal(node, syscall.SIGTERM)
			},
		),
		l.nodeCommand(
			"start",
			"Start a stopped node with its stored data, and wait until it forwards",
			"forwarding",
			func(c *cobra.Command, opened *lab.Lab, node string) error {
				return opened.Start(c.Context(), node)
			},
		),
		l.nodeCommand(
			"isolate",
			"Cut all of a node's links",
			"isolated",
			func(_ *cobra.Command, opened *lab.Lab, node string) error { return opened.Isolate(node) },
		),
		l.nodeCommand(
			"heal",
			"Reconnect an isolated node's links",
			"connected",
			func(_ *cobra.Command, opened *lab.Lab, node string) error { return opened.Heal(node) },
		),
	)
	group.PersistentFlags().StringVar(&l.name, "name", "bricks", "the lab's name, which is the prefix of its network namespaces")
	return group
}

// printResult prints value if the output is JSON, and otherwise the formatted line.
func (l *labCommands) printResult(c *cobra.Command, value any, format string, args ...any) error {
	return l.Print(c, value, func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) })
}

// up returns the command `epcsim lab up`.
func (l *labCommands) up() *cobra.Command {
	command := &cobra.Command{Use: "up", Short: "Build the lab, and wait until its nodes forward", Args: cobra.NoArgs}
	cluster := newClusterFlags(command)
	command.RunE = func(c *cobra.Command, _ []string) error {
		options, err := cluster.parse(l.name)
		if err != nil {
			return err
		}
		built, err := lab.Up(c.Context(), options)
		if err != nil {
			return err
		}
		return l.printResult(
			c,
			built,
			"lab %s is up: %s forward with %s; their logs are like %s",
			built.Name,
			strings.Join(built.Members, ", "),
			built.Driver,
			built.LogFile("n1"),
		)
	}
	return command
}

// down returns the command `epcsim lab down`.
func (l *labCommands) down() *cobra.Command {
	return &cobra.Command{
		Use:   "down",
		Short: "Remove the lab and its data",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			opened, err := lab.Open(l.name)
			if err == nil {
				err = opened.Down()
			}
			if err != nil && !errors.Is(err, lab.ErrNoLab) {
				return err
			}
			return l.printResult(c, map[string]string{"name": l.name, "state": "down"}, "lab %s is down", l.name)
		},
	}
}

// nodeCommand returns `epcsim lab VERB NODE`, with the help text short. It calls do, and then prints that the node is
// in the given state, such as "killed".
func (l *labCommands) nodeCommand(verb, short, state string, do func(*cobra.Command, *lab.Lab, string) error) *cobra.Command {
	return &cobra.Command{Use: verb + " NODE", Short: short, Args: cobra.ExactArgs(1), RunE: func(c *cobra.Command, args []string) error {
		opened, err := lab.Open(l.name)
		if err == nil {
			err = do(c, opened, args[0])
		}
		if err != nil {
			return err
		}
		return l.printResult(c, map[string]string{"node": args[0], "state": state}, "%s is %s", args[0], state)
	}}
}

// openAndSetEnv opens the lab, and sets this process's environment so that a bricksctl that it starts finds the cluster.
func (l *labCommands) openAndSetEnv() (*lab.Lab, error) {
	opened, err := lab.Open(l.name)
	if err != nil {
		return nil, err
	}
	for name, value := range opened.Environment() {
		err = errors.Join(err, os.Setenv(name, value))
	}
	return opened, err
}

// exec returns the command `epcsim lab exec`. A host is one of the lab's namespaces, such as ran, ctl or a node.
func (l *labCommands) exec() *cobra.Command {
	return &cobra.Command{
		Use:   "exec HOST -- COMMAND...",
		Short: "Run a command on a lab host, such as ran, ctl or n1, with bricksctl's environment set",
		Args:  cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			opened, err := l.openAndSetEnv()
			if err != nil {
				return err
			}
			path, err := exec.LookPath(args[1])
			if err != nil {
				return err
			}
			return opened.In(args[0], func() error { return syscall.Exec(path, args[1:], os.Environ()) })
		},
	}
}

// phone returns the command `epcsim lab phone`, which runs a program in a namespace that acts as a UE.
func (l *labCommands) phone() *cobra.Command {
	wanted := &api.Session{}
	command := &cobra.Command{
		Use:   "phone -- COMMAND...",
		Short: "Run a command as a simulated phone, whose traffic goes through the cluster",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			opened, err := l.openAndSetEnv()
			if err != nil {
				return err
			}
			phone, err := opened.AttachPhone(c.Context(), wanted)
			if err != nil {
				return err
			}
			program := exec.Command(args[0], args[1:]...)
			err = runChild(c.Context(), program, func() error { return phone.In(program.Start) })
			return cmp.Or(phone.Detach(), err)
		},
	}
	command.Flags().StringSliceVar(&wanted.Ue, "ue", []string{"100.95.0.1", "2001:db8:17f::1"}, "the phone's IP `addresses`")
	command.Flags().StringVar(&wanted.Ran, "ran", "198.18.1.3", "the base station's address, which must belong to the lab's host ran")
	command.Flags().StringVar(&wanted.Node, "node", "", "place the phone's session on this node")
	command.Flags().Uint32Var(&wanted.Qfi, "qfi", 0, "the session's QoS flow identifier; 0 means none, as in LTE")
	return command
}
