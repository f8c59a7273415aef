package bricksctl

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// statusCommand returns `bricksctl status`, which fails unless the cluster is healthy.
func (a *app) statusCommand() *cobra.Command {
	var verbose bool
	const use, short = "status", "Show the cluster's health and nodes; exit 0 only if it is healthy and fully redundant"
	command := a.clusterCommand(use, short, cobra.NoArgs, func(c *invocation) error {
		current, err := c.getStatus()
		if err == nil {
			err = c.print(jsonMessage{current}, func(w io.Writer) { writeStatus(w, current, verbose) })
		}
		if err == nil && !current.Healthy {
			err = fmt.Errorf("the cluster is not healthy: %s", current.Problems[0])
		}
		return err
	})
	command.Flags().BoolVarP(&verbose, "verbose", "v", false, "also show each node's vector instructions, the shards, and drops by reason")
	return command
}

// writeStatus writes the cluster's health and problems, its PFCP associations and services, and a table of its nodes.
// The table has the size of each node's two lookup tables: the global partition table (GPT), which finds a packet's
// node, and the FIB, which finds its session. A hop is a packet's passage from one node to another.
func writeStatus(w io.Writer, s *api.Status, verbose bool) {
	verdict := "degraded"
	if s.Healthy {
		verdict = "healthy"
	} else if s.Redundant {
		verdict = "degraded, but every session has all its copies"
	}
	fmt.Fprintf(w, "cluster %s: %s, %d sessions\n", s.ClusterId, verdict, s.Sessions)
	for _, problem := range s.Problems {
		fmt.Fprintln(w, "  "+cli.Sanitize(problem))
	}
	if s.Pfcp != nil {
		writePFCPStatus(w, s.Pfcp)
	}
	for _, service := range s.Services {
		fmt.Fprintln(w, serviceSummary(service))
	}
	fmt.Fprintln(w, "\nNODE\tSTATE\tREGION\tSESSIONS\tSTANDBY\tFIB KEYS\tGPT\tGPT BYTES\tPACKETS BY HOPS 0/1/2")
	for _, n := range s.Nodes {
		hops := strings.ReplaceAll(strings.Trim(fmt.Sprint(n.PacketsByHops), "[]"), " ", "/")
		writeRow(
			w,
			n.Name,
			n.State,
			n.Region,
			n.Sessions,
			n.StandbySessions,
			n.FibEntries,
			strings.Join(n.GptEngines, "+"),
			n.GptBytes,
			hops,
		)
	}
	if verbose {
		writeVerboseStatus(w, s)
	}
}

// writePFCPStatus writes which node has the PFCP address, the associated SMFs, and the GTP-U peers that are silent.
func writePFCPStatus(w io.Writer, p *api.PFCPStatus) {
	fmt.Fprintf(w, "PFCP at %s, on %s\n", p.Address, cmp.Or(p.Node, "no node"))
	for _, a := range p.Associations {
		warning := ""
		if !a.Answers {
			warning = ", which does not answer heartbeats"
		}
		fmt.Fprintf(w, "  SMF %s from %s%s\n", cli.Sanitize(a.NodeId), a.Address, warning)
	}
	for _, peer := range p.SilentPaths {
		fmt.Fprintf(w, "  tunnel peer %s does not answer echoes\n", peer)
	}
}

// writeVerboseStatus writes the tables that --verbose adds: each node's vector instructions, the shards (the raft
// groups that store the sessions), and each node's drops.
func writeVerboseStatus(w io.Writer, s *api.Status) {
	fmt.Fprintln(w, "\nNODE\tSIMD")
	for _, n := range s.Nodes {
		writeRow(w, n.Name, n.Simd)
	}
	fmt.Fprintln(w, "\nSHARD\tLEADER\tREPLICAS\tSESSIONS")
	for _, shard := range s.Shards {
		writeRow(w, shard.Id, shard.Leader, strings.Join(shard.Replicas, " "), shard.Sessions)
	}
	fmt.Fprintln(w, "\nNODE\tDROP REASON\tPACKETS")
	for _, n := range s.Nodes {
		for _, reason := range slices.Sorted(maps.Keys(n.Drops)) {
			writeRow(w, n.Name, reason, n.Drops[reason])
		}
	}
}
