package bricksctl

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/pki"
)

const (
	day     = 24 * time.Hour
	maxDays = 7300
)

type certCommands struct {
	*app
	authority string
	days      int
}

func (a *app) certCommand() *cobra.Command {
	c := &certCommands{app: a}
	return cli.Group("cert", "Make and renew certificates; needs no cluster", c.init(), c.issue(), c.renew(), c.show())
}

func (c *certCommands) needAuthority(command *cobra.Command) {
	command.Flags().StringVar(&c.authority, "ca", "", "the authority's `directory`")
	_ = command.MarkFlagRequired("ca") // fails only for an unknown flag
}

// signing returns a command that has the authority sign something for --days.
func (c *certCommands) signing(use, short string, run func(*cobra.Command, string, *pki.Authority, time.Duration) error) *cobra.Command {
	command := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(1), RunE: func(command *cobra.Command, args []string) error {
		if c.days < 1 || c.days > maxDays {
			return fmt.Errorf("--days must be from 1 to %d", maxDays)
		}
		authority, err := pki.OpenAuthority(c.authority)
		if err != nil {
			return fmt.Errorf("--ca: %w; `bricksctl cert init` makes an authority", err)
		}
		return run(command, args[0], authority, time.Duration(c.days)*day)
	}}
	c.needAuthority(command)
	command.Flags().IntVar(&c.days, "days", 365, "how long the certificate is valid")
	return command
}

func (c *certCommands) init() *cobra.Command {
	command := &cobra.Command{Use: "init", Short: "Make a cluster's certificate authority", Args: cobra.NoArgs}
	command.RunE = func(command *cobra.Command, _ []string) error {
		authority, err := pki.NewAuthority(c.authority)
		if err != nil {
			return err
		}
		return c.Print(command, map[string]any{"dir": c.authority, "expires": authority.Expires()}, func(w io.Writer) {
			fmt.Fprintf(w, "made an authority in %s; keep its %s off the nodes\n", cli.Text(c.authority), pki.AuthorityKeyFile)
		})
	}
	c.needAuthority(command)
	return command
}

func (c *certCommands) issue() *cobra.Command {
	var request pki.Request
	var out string
	run := func(command *cobra.Command, name string, authority *pki.Authority, life time.Duration) error {
		request.Name, request.Life = name, life
		if err := authority.Issue(out, request); err != nil {
			return err
		}
		return c.describe(command, out, nil)
	}
	command := c.signing("issue NAME", "Make a key and a certificate for a node, a person or a program", run)
	command.Flags().StringVar((*string)(&request.Role), "role", "", "node, admin or read-only")
	command.Flags().StringVar(&out, "out", "", "the `directory` to write to")
	command.Flags().StringSliceVar(&request.Addresses, "address", nil, "a node's IP `addresses` or DNS names, for clients that verify them")
	_, _ = command.MarkFlagRequired("role"), command.MarkFlagRequired("out")
	return command
}

func (c *certCommands) renew() *cobra.Command {
	var within uint16
	run := func(command *cobra.Command, dir string, authority *pki.Authority, life time.Duration) error {
		due := !command.Flags().Changed("within") || !authority.Covers(dir, time.Now().Add(time.Duration(within)*day))
		if due {
			if err := authority.Renew(dir, life); err != nil {
				return err
			}
		}
		return c.describe(command, dir, &due)
	}
	command := c.signing("renew DIR", "Renew a certificate in place; a running node takes it up by itself", run)
	command.Flags().Uint16Var(&within, "within", 0, "renew only if it ends within so many `days`, or the authority has changed")
	return command
}

func (c *certCommands) show() *cobra.Command {
	command := &cobra.Command{Use: "show DIR", Short: "Show a certificate, and fail unless it is valid", Args: cobra.ExactArgs(1)}
	command.RunE = func(command *cobra.Command, args []string) error { return c.describe(command, args[0], nil) }
	return command
}

func (c *certCommands) describe(command *cobra.Command, dir string, renewed *bool) error {
	credentials, err := pki.Load(dir)
	if err != nil {
		return err
	}
	holder := credentials.Identity()
	return c.Print(command, struct {
		pki.Identity
		Renewed *bool `json:"renewed,omitempty"`
	}{holder, renewed}, func(w io.Writer) {
		state := "valid"
		if renewed != nil && *renewed {
			state = "renewed"
		}
		fmt.Fprintf(
			w,
			"%s: %s %s, %s until %s\n",
			cli.Text(dir),
			holder.Role,
			cli.Text(holder.Name),
			state,
			holder.Expires.Format(time.DateOnly),
		)
	})
}
