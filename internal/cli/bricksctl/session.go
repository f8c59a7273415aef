package bricksctl

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/cli"
	"github.com/bricks/bricks/internal/cli/client"
	"github.com/bricks/bricks/internal/cli/sessioncsv"
	"github.com/bricks/bricks/internal/control/apiconv"
)

// sessionCommand returns `bricksctl session` and its subcommands.
func (a *app) sessionCommand() *cobra.Command {
	return cli.Group("session", "Add, show, change and delete sessions",
		a.sessionAddCommand(), a.sessionListCommand(), a.sessionUpdateCommand(), a.sessionMoveCommand(), a.sessionImportCommand(),
		a.clusterCommand("get ID|ADDRESS", "Show one session, and its usage", cobra.ExactArgs(1), getSession),
		a.clusterCommand("delete ID|ADDRESS", "Delete a session", cobra.ExactArgs(1), deleteSession),
		a.clusterCommand("export", "Print the API sessions as CSV; PFCP sessions are left out", cobra.NoArgs, exportSessions))
}

// teidFlag is a flag for a TEID. It accepts the same forms as a CSV file: decimal, or hexadecimal after 0x.
type teidFlag uint32

func (t *teidFlag) Type() string   { return "teid" }
func (t *teidFlag) String() string { return strconv.FormatUint(uint64(*t), 10) }

func (t *teidFlag) Set(text string) error {
	value, err := sessioncsv.ParseTEID(text)
	*t = teidFlag(value)
	return err
}

// sessionFlags returns the flags that set the addresses, tunnels and QoS of s. Except for --flow, each is named
// after its field in the API, which sessionChangeCommand relies on.
func sessionFlags(s *api.Session) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.StringSliceVar(&s.Ue, "ue", nil, "the subscriber's IPv4 `address` or IPv6 /64; give both for dual stack")
	flags.StringVar(&s.Ran, "ran", "", "the base station's GTP-U `address`")
	flags.Var((*teidFlag)(&s.DownlinkTeid), "downlink-teid", "the TEID of packets to the base station")
	flags.Var((*teidFlag)(&s.UplinkTeid), "uplink-teid", "the TEID of packets from the base station (default: the cluster chooses)")
	flags.Uint32Var(&s.Qfi, "qfi", 0, "mark downlink packets with this QoS flow identifier, 1 to 63; 0 marks none, as in LTE")
	flags.StringVar(&s.Imsi, "imsi", "", "the subscriber's IMSI")
	flags.StringSliceVar(&s.Flows, "flow", nil,
		"a `flow` that the session may carry, as PROTOCOL/REMOTE:PORT/UE-PORT, such as udp/192.0.2.1:53/40000;\n"+
			"only for a cluster whose setting downlink_key is flow")
	flags.Uint64Var(&s.MaxUplinkKbps, "max-uplink-kbps", 0, "limit the uplink to this many kbit/s; 0 means no limit")
	flags.Uint64Var(&s.MaxDownlinkKbps, "max-downlink-kbps", 0, "limit the downlink to this many kbit/s; 0 means no limit")
	return flags
}

// placementFlags returns the flags that choose the node for s.
func placementFlags(s *api.Session) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.StringVar(&s.Node, "node", "", "place the session on this node")
	flags.StringVar(&s.Region, "region", "", "place the session on the least loaded node of this region")
	return flags
}

// sessionAddCommand returns `session add`, which creates a session without an SMF, and prints it.
func (a *app) sessionAddCommand() *cobra.Command {
	session := &api.Session{}
	const use, short = "add --ue ADDRESS --ran ADDRESS --downlink-teid TEID", "Add an API session, which no SMF controls"
	command := a.clusterCommand(use, short, cobra.NoArgs, func(c *invocation) error {
		return c.printSession(callAPI(c, c.AddSession, &api.AddSessionRequest{RequestId: client.RequestID(), Session: session}))
	})
	command.Flags().AddFlagSet(sessionFlags(session))
	command.Flags().AddFlagSet(placementFlags(session))
	return command
}

func (a *app) sessionUpdateCommand() *cobra.Command {
	return a.sessionChangeCommand("update ID|ADDRESS",
		"Change the given fields of an API session, such as its tunnel at a handover", sessionFlags)
}

func (a *app) sessionMoveCommand() *cobra.Command {
	return a.sessionChangeCommand(
		"move ID|ADDRESS --node NODE | --region REGION",
		"Move a session to another node while its traffic flows",
		placementFlags,
	)
}

// sessionChangeCommand returns a subcommand that updates a session. It has the flags that defineFlags
// returns, and changes only the fields whose flags are given.
func (a *app) sessionChangeCommand(use, short string, defineFlags func(*api.Session) *pflag.FlagSet) *cobra.Command {
	session := &api.Session{}
	flags := defineFlags(session)
	command := a.clusterCommand(use, short, cobra.ExactArgs(1), func(c *invocation) (err error) {
		mask := &fieldmaskpb.FieldMask{}
		flags.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				mask.Paths = append(mask.Paths, strings.NewReplacer("-", "_", "flow", "flows").Replace(flag.Name))
			}
		})
		if len(mask.Paths) == 0 {
			return errors.New("say what to change; --help lists the flags")
		}
		session.Id, err = c.sessionID()
		if err != nil {
			return err
		}
		return c.printSession(
			callAPI(c, c.UpdateSession, &api.UpdateSessionRequest{RequestId: client.RequestID(), Session: session, UpdateMask: mask}),
		)
	})
	command.Flags().AddFlagSet(flags)
	return command
}

// fetchSession gets the session that the first argument names, by its ID or its UE's address.
func (c *invocation) fetchSession() (*api.Session, error) {
	request := &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: c.args[0]}}
	if c.argumentIsAddress() {
		request.By = &api.GetSessionRequest_Ue{Ue: c.args[0]}
	}
	return callAPI(c, c.GetSession, request)
}

// sessionID returns the ID of the session that the first argument names. For an address, it asks the cluster.
func (c *invocation) sessionID() (string, error) {
	if !c.argumentIsAddress() {
		return c.args[0], nil
	}
	found, err := c.fetchSession()
	return found.GetId(), err
}

// getSession runs `session get`.
func getSession(c *invocation) error { return c.printSession(c.fetchSession()) }

// deleteSession runs `session delete`.
func deleteSession(c *invocation) error {
	id, err := c.sessionID()
	if err == nil {
		_, err = callAPI(c, c.DeleteSession, &api.DeleteSessionRequest{RequestId: client.RequestID(), Id: id})
	}
	if err != nil {
		return err
	}
	return c.printDone(map[string]any{"deleted": id}, "deleted session %s", id)
}

func (a *app) sessionListCommand() *cobra.Command {
	var node string
	command := a.clusterCommand("list", "List the sessions, sorted by UE address", cobra.NoArgs, func(c *invocation) error {
		sessions, err := c.listSessions(node)
		if err != nil {
			return err
		}
		return c.printSessions(sessions)
	})
	command.Flags().StringVar(&node, "node", "", "list only the sessions that this node handles")
	return command
}

// listSessions fetches every session or, if node is not empty, the sessions that the node handles.
// It sorts them by the UE's first address.
func (c *invocation) listSessions(node string) ([]*api.Session, error) {
	type sortable struct {
		ue      netip.Addr
		session *api.Session
	}
	// The stream has no deadline, so first find a node that answers.
	if _, err := c.getStatus(); err != nil {
		return nil, err
	}
	var all []sortable
	err := c.EachSession(c.ctx, node, func(s *api.Session) error {
		var ue netip.Addr
		if len(s.Ue) > 0 {
			ue, _ = apiconv.ParseUE(s.Ue[0])
		}
		all = append(all, sortable{ue, s})
		return nil
	})
	slices.SortFunc(all, func(a, b sortable) int { return a.ue.Compare(b.ue) })
	sessions := make([]*api.Session, len(all))
	for i := range all {
		sessions[i] = all[i].session
	}
	return sessions, err
}
