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
	maxDays = 7300 // 20 years, the life of a certificate authority
)

// certCommands builds the subcommands of `bricksctl cert`, and holds the flags that they share.
type certCommands struct {
	*app
	authorityDir string // --ca
	days         int    // --days
}

// certCommand returns `bricksctl cert` and its subcommands. They work on local files, and need no cluster.
func (a *app) certCommand() *cobra.Command {
	c := &certCommands{app: a}
	return cli.Group(
		"cert",
		"Make and renew certificates; needs no cluster",
		c.initCommand(),
		c.issueCommand(),
		c.renewCommand(),
		c.showCommand(),
	)
}

// addAuthorityFlag adds the required flag --ca to a subcommand.
func (c *certCommands) addAuthorityFlag(command *cobra.Command) {
	command.Flags().StringVar(&c.authorityDir, "ca", "", "the certificate authority's `directory`")
	_ = command.MarkFlagRequired("ca") // fails only for an unknown flag
}

// signFunc is the body of a subcommand that has the authority sign a certificate. life is how long it is valid.
type signFunc func(command *cobra.Command, argument string, authority *pki.Authority, life time.Duration) error

// signingCommand returns a subcommand with one argument, which opens the authority in --ca, checks --days, and calls run.
func (c *certCommands) signingCommand(use, short string, run signFunc) *cobra.Command {
	command := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(1), RunE: func(command *cobra.Command, args []string) error {
		if c.days < 1 || c.days > maxDays {
			return fmt.Errorf("--days must be from 1 to %d", maxDays)
		}
		authority, err := pki.OpenAuthority(c.authorityDir)
		if err != nil {
			return fmt.Errorf("--ca: %w; `bricksctl cert init` makes an authority", err)
		}
		return run(command, args[0], authority, time.Duration(c.days)*day)
	}}
	c.addAuthorityFlag(command)
	command.Flags().IntVar(&c.days, "days", 365, "number of days for which the certificate is valid")
	return command
}

// initCommand returns `cert init`, which creates a certificate authority.
func (c *certCommands) initCommand() *cobra.Command {
	command := &cobra.Command{Use: "init", Short: "Make a cluster's certificate authority", Args: cobra.NoArgs}
	command.RunE = func(command *cobra.Command, _ []string) error {
		authority, err := pki.NewAuthority(c.authorityDir)
		if err != nil {
			return err
		}
		return c.Print(command, map[string]any{"dir": c.authorityDir, "expires": authority.Expires()}, func(w io.Writer) {
			fmt.Fprintf(w, "made an authority in %s; keep its %s off the nodes\n", cli.Sanitize(c.authorityDir), pki.AuthorityKeyFile)
		})
	}
	c.addAuthorityFlag(command)
	return command
}

// issueCommand returns `cert issue`, which creates a credentials directory with a new key.
func (c *certCommands) issueCommand() *cobra.Command {
	var request pki.Request
	var out string
	run := func(command *cobra.Command, name string, authority *pki.Authority, life time.Duration) error {
		request.Name, request.Life = name, life
		if err := authority.Issue(out, request); err != nil {
			return err
		}
		return c.printCertificate(command, out, nil)
	}
	command := c.signingCommand("issue NAME", "Make a key and a certificate for a node, a person or a program", run)
	command.Flags().StringVar((*string)(&request.Role), "role", "", "the holder's role: node, admin or read-only")
	command.Flags().StringVar(&out, "out", "", "the `directory` to write the key and certificates to")
	command.Flags().StringSliceVar(&request.Addresses, "address", nil,
		"a node's IP `addresses` or DNS names, for clients that verify them")
	_, _ = command.MarkFlagRequired("role"), command.MarkFlagRequired("out") // fail only for an unknown flag
	return command
}

// renewCommand returns `cert renew`. With --within it renews only a certificate that needs it, so it can be run regularly.
func (c *certCommands) renewCommand() *cobra.Command {
	var within uint16
	run := func(command *cobra.Command, dir string, authority *pki.Authority, life time.Duration) error {
		due := !command.Flags().Changed("within") || !authority.IsCurrent(dir, time.Now().Add(time.Duration(within)*day))
		if due {
			if err := authority.Renew(dir, life); err != nil {
				return err
			}
		}
		return c.printCertificate(command, dir, &due)
	}
	command := c.signingCommand("renew DIR", "Renew the certificate in DIR, keeping its key; a node that uses DIR needs no restart", run)
	command.Flags().Uint16Var(&within, "within", 0,
		"renew only if the certificate expires within this many `days`, or the authority has changed")
	return command
}

// showCommand returns `cert show`.
func (c *certCommands) showCommand() *cobra.Command {
	command := &cobra.Command{Use: "show DIR", Short: "Show a certificate, and fail unless it is valid", Args: cobra.ExactArgs(1)}
	command.RunE = func(command *cobra.Command, args []string) error { return c.printCertificate(command, args[0], nil) }
	return command
}

// printCertificate prints the name, role and expiry of the certificate in dir, and fails unless it is valid.
// renewed is nil except for `cert renew`, whose output says whether it did renew.
func (c *certCommands) printCertificate(command *cobra.Command, dir string, renewed *bool) error {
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
		expires := holder.Expires.Format(time.DateOnly)
		fmt.Fprintf(w, "%s: %s %s, %s until %s\n", cli.Sanitize(dir), holder.Role, cli.Sanitize(holder.Name), state, expires)
	})
}
