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

// subscriberCommand returns a subcommand whose argument names a subscriber, by a UE address or a session's ID.
func (a *app) subscriberCommand(use, short string, run func(*invocation, *api.Subscriber) error) *cobra.Command {
	subscriber := &api.Subscriber{}
	command := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) error {
		subscriber.By = &api.Subscriber_Id{Id: c.args[0]}
		if c.argumentIsAddress() {
			subscriber.By = &api.Subscriber_Address{Address: c.args[0]}
		}
		return run(c, subscriber)
	})
	command.Flags().StringVar(&subscriber.NetworkInstance, "network-instance", "", "the `name` of the network instance that ADDRESS is in")
	return command
}

// traceCommand returns `bricksctl trace`, which shows what each node's tables would do with a subscriber's packets.
func (a *app) traceCommand() *cobra.Command {
	const short = "Show what each node would do with a subscriber's packets"
	return a.subscriberCommand("trace ADDRESS|ID", short, func(c *invocation, s *api.Subscriber) error {
		trace, err := callAPI(c, c.Trace, s)
		if err != nil {
			return err
		}
		return c.print(jsonMessage{trace}, func(w io.Writer) { writeTrace(w, trace) })
	})
}

// writeTrace writes the session that a trace found, and then a section for each key (a TEID, a UE address or a flow).
func writeTrace(w io.Writer, trace *api.TraceResponse) {
	switch s := trace.Session; {
	case trace.Problem != "":
		fmt.Fprintf(w, "the stored sessions cannot be read, so this is from the nodes' tables alone\n  %s\n", cli.Sanitize(trace.Problem))
	case s == nil:
		fmt.Fprintln(w, "no session has this address, or a route to it; a GPT stores no keys, so it may give a slot all the same")
	case s.Pfcp != nil:
		fmt.Fprintf(w, "session %s of SMF %s: %s\n", s.Id, cli.Sanitize(s.Pfcp.Peer), strings.Join(s.Ue, " "))
	default:
		fmt.Fprintf(w, "session %s: %s\n", s.Id, strings.Join(s.Ue, " "))
	}
	for _, way := range trace.Ways {
		writeTracedKey(w, way, trace.Session)
	}
}

// writeTracedKey writes the path (an api.Way) of the packets with one key: the shard, the raft group that stores the
// key; the slot, the group of sessions that fail over together; and the rules that apply. A row for each node shows
// which slot its global partition table (GPT) gives for the key. The session is nil if the trace found none.
func writeTracedKey(w io.Writer, way *api.Way, session *api.Session) {
	fmt.Fprintf(w, "\n%s, by %s\n  shard %d, led by %s\n", way.Direction, way.Key, way.Shard, cmp.Or(way.Leader, "no node"))
	if way.Slot != nil {
		fmt.Fprintf(w, "  slot %d, handled by %s, standby %s\n", *way.Slot, way.Handler, cmp.Or(way.Standby, "none"))
	} else if session != nil {
		fmt.Fprintln(w, "  no session has it, so the node that it reaches tries the routes")
	}
	for _, rule := range way.Rules {
		fmt.Fprintf(w, "  %s: %s\n", cli.Sanitize(describeMatch(rule.Match, session.Pfcp != nil)), describeAction(rule))
	}
	if way.Slot != nil && len(way.Rules) == 0 {
		fmt.Fprintln(w, "  no rule takes these packets: drop as no_rule")
	}
	fmt.Fprintln(w, "  ENTERS BY\tGPT\tFIB\tTHEN")
	for _, n := range way.Nodes {
		switch {
		case n.Filtered:
			writeRow(w, "  "+n.Node, "filtered", describeFIBEntry(n, way, session), describeOutcome(n))
		case n.Slot == nil:
			writeRow(w, "  "+n.Node, "", "", "it does not answer")
		default:
			writeRow(w, "  "+n.Node, fmt.Sprint("slot ", *n.Slot), describeFIBEntry(n, way, session), describeOutcome(n))
		}
	}
}

// describeMatch says which packets a PDR matches. Only a PFCP session's rule IDs are shown, since an SMF chose them.
func describeMatch(match *api.DetectionRule, isPFCP bool) string {
	text := "rule"
	if isPFCP {
		text = fmt.Sprintf("PDR %d, FAR %d", match.Id, match.Far)
	}
	if match.Source == "control" {
		text += ", from the SMF"
	} else if match.Source == "access" && len(match.Ue) > 0 {
		text += ", if from " + strings.Join(match.Ue, " or ")
	}
	if len(match.Qfis) > 0 {
		text += ", if QFI " + formatIDs(match.Qfis)
	}
	if len(match.Filters) > 0 {
		text += ", if `" + strings.Join(match.Filters, "` or `") + "`"
	}
	return text
}

// describeAction says what a rule's FAR and QERs do to the packets that it matches.
func describeAction(rule *api.WayRule) string {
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

// describeFIBEntry says what a node's FIB, its exact table of sessions, has for the key: s, another session, or no entry.
// Only the handler, which forwards the session's packets, and its standby must have an entry.
func describeFIBEntry(n *api.Ingress, way *api.Way, s *api.Session) string {
	switch n.FibSession {
	case "":
		if n.Node == way.Handler || n.Node == way.Standby {
			return "MISSING"
		}
		return ""
	case s.GetId():
		return "has it"
	default:
		return "session " + n.FibSession
	}
}

// describeOutcome says where a packet ends up if it enters the cluster at a node.
func describeOutcome(n *api.Ingress) string {
	switch {
	case n.Drop != "":
		return fmt.Sprintf("dropped at %s as %s", n.EndsAt, n.Drop)
	case n.EndsAt == n.Node:
		return "stays here"
	default:
		return "crosses to " + n.EndsAt
	}
}
