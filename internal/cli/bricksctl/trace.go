package bricksctl

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
)

// subscriberCommand is one whose argument names a subscriber.
func (a *app) subscriberCommand(use, short string, run func(*call, *api.Subscriber) error) *cobra.Command {
	subscriber := &api.Subscriber{}
	command := a.command(use, short, cobra.ExactArgs(1), func(c *call) error {
		if subscriber.By = (&api.Subscriber_Id{Id: c.args[0]}); c.namesAddress() {
			subscriber.By = &api.Subscriber_Address{Address: c.args[0]}
		}
		return run(c, subscriber)
	})
	command.Flags().StringVar(&subscriber.NetworkInstance, "network-instance", "", "the `name` of the one that the address is in")
	return command
}

func (a *app) traceCommand() *cobra.Command {
	return a.subscriberCommand("trace ADDRESS|ID", "Explain a subscriber's way through the nodes", func(c *call, s *api.Subscriber) error {
		trace, err := ask(c, c.Trace, s)
		if err != nil {
			return err
		}
		return c.print(asJSON{trace}, func(w io.Writer) { writeTrace(w, trace) })
	})
}

func writeTrace(w io.Writer, trace *api.TraceResponse) {
	switch s := trace.Session; {
	case trace.Problem != "":
		fmt.Fprintf(w, "the stored sessions cannot be read, so this is from the nodes' tables alone\n  %s\n", cli.Text(trace.Problem))
	case s == nil:
		fmt.Fprintln(w, "no session has this address, or a route to it; a GPT stores no keys, so it may give a slot all the same")
	case s.Pfcp != nil:
		fmt.Fprintf(w, "session %s of SMF %s: %s\n", s.Id, cli.Text(s.Pfcp.Peer), strings.Join(s.Ue, " "))
	default:
		fmt.Fprintf(w, "session %s: %s\n", s.Id, strings.Join(s.Ue, " "))
	}
	for _, way := range trace.Ways {
		fmt.Fprintf(w, "\n%s, by %s\n  shard %d, led by %s\n", way.Direction, way.Key, way.Shard, cmp.Or(way.Leader, "no node"))
		if way.Slot != nil {
			fmt.Fprintf(w, "  slot %d, handled by %s, standby %s\n", *way.Slot, way.Handler, cmp.Or(way.Standby, "none"))
		} else if trace.Session != nil {
			fmt.Fprintln(w, "  no session has it, so the node that it reaches tries the routes")
		}
		for _, rule := range way.Rules {
			fmt.Fprintf(w, "  %s: %s\n", cli.Text(conditionsOf(rule.Match, trace.Session.Pfcp != nil)), effectOf(rule))
		}
		if way.Slot != nil && len(way.Rules) == 0 {
			fmt.Fprintln(w, "  no rule takes these packets: drop as no_rule")
		}
		fmt.Fprintln(w, "  ENTERS BY\tGPT\tFIB\tTHEN")
		for _, n := range way.Nodes {
			switch {
			case n.Filtered:
				row(w, "  "+n.Node, "filtered", entryOf(n, way, trace.Session), fateOf(n))
			case n.Slot == nil:
				row(w, "  "+n.Node, "", "", "it does not answer")
			default:
				row(w, "  "+n.Node, fmt.Sprint("slot ", *n.Slot), entryOf(n, way, trace.Session), fateOf(n))
			}
		}
	}
}

func conditionsOf(match *api.DetectionRule, ofSMF bool) string {
	text := "rule"
	if ofSMF {
		text = fmt.Sprintf("PDR %d, FAR %d", match.Id, match.Far)
	}
	if match.Source == "control" {
		text += ", from the SMF"
	} else if match.Source == "access" && len(match.Ue) > 0 {
		text += ", if from " + strings.Join(match.Ue, " or ")
	}
	if len(match.Qfis) > 0 {
		text += ", if QFI " + numbers(match.Qfis)
	}
	if len(match.Filters) > 0 {
		text += ", if `" + strings.Join(match.Filters, "` or `") + "`"
	}
	return text
}

func effectOf(rule *api.WayRule) string {
	text := map[string]string{
		"tunnel":  fmt.Sprintf("tunnel to %s with TEID %d", rule.Peer, rule.Teid),
		"to_core": "out of the tunnel, to the core",
		"buffer":  "buffer",
		"notify":  "buffer, and tell the SMF",
		"drop":    "drop as " + rule.Drop,
	}[rule.Action]
	if rule.Qfi != 0 {
		text += fmt.Sprint(" and QFI ", rule.Qfi)
	}
	if rule.MaxKbps != 0 {
		text += fmt.Sprintf(", at up to %d kbit/s", rule.MaxKbps)
	}
	return text
}

func entryOf(n *api.Ingress, way *api.Way, s *api.Session) string {
	switch n.FibSession {
	case "":
		return map[bool]string{true: "MISSING"}[n.Node == way.Handler || n.Node == way.Standby]
	case s.GetId():
		return "has it"
	default:
		return "session " + n.FibSession
	}
}

func fateOf(n *api.Ingress) string {
	switch {
	case n.Drop != "":
		return fmt.Sprintf("dropped at %s as %s", n.EndsAt, n.Drop)
	case n.EndsAt == n.Node:
		return "stays here"
	default:
		return "crosses to " + n.EndsAt
	}
}
