package bricksctl

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// serviceCommand returns `bricksctl service` and its subcommands. A service is an address that the cluster
// balances over several servers, its back ends.
func (a *app) serviceCommand() *cobra.Command {
	list := a.clusterCommand("list", "Show the load-balanced services and their back ends", cobra.NoArgs, func(c *invocation) error {
		response, err := callAPI(c, c.ListServices, &api.ListServicesRequest{})
		if err != nil {
			return err
		}
		shown := []jsonMessage{}
		for _, s := range response.Services {
			shown = append(shown, jsonMessage{s})
		}
		return c.print(shown, func(w io.Writer) { writeServices(w, response.Services...) })
	})
	const use, short = "delete ADDR", "Remove a service, which ends its connections"
	remove := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		if _, err := callAPI(c, c.DeleteService, &api.DeleteServiceRequest{Address: c.args[0]}); err != nil {
			return err
		}
		return c.printDone(map[string]any{"deleted": c.args[0]}, "deleted %s", c.args[0])
	})
	return cli.Group("service", "Manage services: addresses load-balanced over servers", a.serviceSetCommand(), list, remove)
}

// serviceSetCommand returns `service set`. It leaves an option unset in the request if its flag is not given,
// so that the cluster keeps the option's value.
func (a *app) serviceSetCommand() *cobra.Command {
	var backends []string
	var idle time.Duration
	var checkPort uint16
	s := &api.Service{}
	const use, short = "set ADDR --backend ADDR=WEIGHT...",
		"Add a service, or replace its back ends; options that are not given keep their values"
	command := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) (err error) {
		s.Backends, err = parseBackends(backends)
		if err != nil {
			return err
		}
		if c.command.Flags().Changed("idle-timeout") && idle < time.Second {
			return errors.New("--idle-timeout must be a second at least")
		}
		s.Address = c.args[0]
		s.IdleSeconds = uint32(min(idle/time.Second, math.MaxUint32))
		if c.command.Flags().Changed("check-port") {
			s.CheckPort = new(uint32(checkPort))
		}
		response, err := callAPI(c, c.SetService, &api.SetServiceRequest{Service: s})
		if err != nil {
			return err
		}
		return c.print(jsonMessage{response}, func(w io.Writer) { writeServices(w, response.Service) })
	})
	flags := command.Flags()
	flags.StringSliceVar(&backends, "backend", nil,
		"a back-end server, as `ADDR=WEIGHT`; the weight is 1 unless given, and 0 drains the server")
	flags.StringVar(&s.Affinity, "affinity", "",
		"choose a back end for each device (UE) or each connection: device or connection (default for a new service: device)")
	flags.DurationVar(&idle, "idle-timeout", 0, "how long an idle connection keeps its back end (default for a new service: 5m)")
	flags.Uint16Var(&checkPort, "check-port", 0, "the back ends' TCP `port` for health checks; 0 turns the checks off")
	_ = command.MarkFlagRequired("backend") // fails only for an unknown flag
	return command
}

// parseBackends parses the values of --backend, each ADDR or ADDR=WEIGHT.
func parseBackends(texts []string) (backends []*api.Backend, err error) {
	for _, text := range texts {
		address, weightText, weighted := strings.Cut(text, "=")
		weight := uint64(1)
		if weighted {
			weight, err = strconv.ParseUint(strings.TrimSpace(weightText), 10, 32)
			if err != nil {
				return nil, fmt.Errorf("--backend %.64q: a weight is a whole number, as in 192.0.2.1=3", text)
			}
		}
		backends = append(backends, &api.Backend{Address: strings.TrimSpace(address), Weight: new(uint32(weight))})
	}
	return backends, nil
}

// writeServices writes a table with a row for each back end of each service.
func writeServices(w io.Writer, services ...*api.Service) {
	fmt.Fprintln(w, "SERVICE\tAFFINITY\tIDLE\tCHECK PORT\tBACK END\tWEIGHT\tSTATE\tCONNECTIONS")
	for _, s := range services {
		idle, checkPort := time.Duration(s.IdleSeconds)*time.Second, blankIfZero(s.GetCheckPort())
		for _, b := range s.GetBackends() {
			state := "up"
			if !b.Healthy {
				state = "down"
			} else if b.GetWeight() == 0 {
				state = "draining"
			}
			writeRow(w, s.Address, s.Affinity, idle, checkPort, b.Address, b.GetWeight(), state, b.Connections)
		}
	}
}

// serviceSummary returns a service's line in `bricksctl status`.
func serviceSummary(s *api.Service) string {
	if s.AcceptingBackends() == 0 {
		return fmt.Sprintf("service %s has no healthy back end that takes new connections", s.Address)
	}
	return fmt.Sprintf("service %s: %d of %d back ends take new connections", s.Address, s.AcceptingBackends(), len(s.Backends))
}
