package bricksctl

import (
	"cmp"
	"errors"
	"fmt"
	"io"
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

func (a *app) sessionCommand() *cobra.Command {
	return cli.Group("session", "Add, show, change and delete sessions",
		a.addCommand(), a.listCommand(), a.updateCommand(), a.moveCommand(), a.importCommand(),
		a.command("get ID|ADDRESS", "Show one session, and its usage", cobra.ExactArgs(1), getSession),
		a.command("delete ID|ADDRESS", "Delete a session", cobra.ExactArgs(1), deleteSession),
		a.command("export", "Write every session as CSV", cobra.NoArgs, exportSessions))
}

// teidFlag reads TEIDs as a CSV file's are read.
type teidFlag uint32

func (t *teidFlag) Type() string   { return "teid" }
func (t *teidFlag) String() string { return strconv.FormatUint(uint64(*t), 10) }

func (t *teidFlag) Set(text string) error {
	value, err := sessioncsv.ParseTEID(text)
	*t = teidFlag(value)
	return err
}

// sessionFlags are named after the API's fields, but for --flow.
func sessionFlags(s *api.Session) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.StringSliceVar(&s.Ue, "ue", nil, "the subscriber's IPv4 `address` or IPv6 /64; give both for dual stack")
	flags.StringVar(&s.Ran, "ran", "", "the base station's GTP-U `address`")
	flags.Var((*teidFlag)(&s.DownlinkTeid), "downlink-teid", "the tunnel to the base station")
	flags.Var((*teidFlag)(&s.UplinkTeid), "uplink-teid", "the tunnel from the base station (default: the cluster chooses)")
	flags.Uint32Var(&s.Qfi, "qfi", 0, "mark downlink packets with this QoS flow, 1 to 63")
	flags.StringVar(&s.Imsi, "imsi", "", "the subscriber's IMSI")
	flags.StringSliceVar(&s.Flows, "flow", nil, "with downlink_key: flow, a `connection` such as udp/192.0.2.1:53/40000")
	flags.Uint64Var(&s.MaxUplinkKbps, "max-uplink-kbps", 0, "limit the uplink's bit rate")
	flags.Uint64Var(&s.MaxDownlinkKbps, "max-downlink-kbps", 0, "limit the downlink's bit rate")
	return flags
}

func placementFlags(s *api.Session) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.StringVar(&s.Node, "node", "", "the handling node")
	flags.StringVar(&s.Region, "region", "", "the least loaded node of this region")
	return flags
}

func (a *app) addCommand() *cobra.Command {
	plain := &api.Session{}
	command := a.command("add --ue ADDRESS --ran ADDRESS --downlink-teid TEID", "Add a session", cobra.NoArgs, func(c *call) error {
		return c.showSession(ask(c, c.AddSession, &api.AddSessionRequest{RequestId: client.RequestID(), Session: plain}))
	})
	command.Flags().AddFlagSet(sessionFlags(plain))
	command.Flags().AddFlagSet(placementFlags(plain))
	return command
}

func (a *app) updateCommand() *cobra.Command {
	return a.changeCommand("update ID|ADDRESS", "Change a session, as at a handover", sessionFlags)
}

func (a *app) moveCommand() *cobra.Command {
	return a.changeCommand("move ID|ADDRESS --node NODE | --region REGION", "Move a session to another node, without loss", placementFlags)
}

// changeCommand changes the fields whose flags are given.
func (a *app) changeCommand(use, short string, define func(*api.Session) *pflag.FlagSet) *cobra.Command {
	plain := &api.Session{}
	flags := define(plain)
	command := a.command(use, short, cobra.ExactArgs(1), func(c *call) (err error) {
		mask := &fieldmaskpb.FieldMask{}
		flags.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				mask.Paths = append(mask.Paths, strings.NewReplacer("-", "_", "flow", "flows").Replace(flag.Name))
			}
		})
		if len(mask.Paths) == 0 {
			return errors.New("say what to change; --help lists the flags")
		}
		if plain.Id, err = c.sessionID(); err != nil {
			return err
		}
		return c.showSession(
			ask(c, c.UpdateSession, &api.UpdateSessionRequest{RequestId: client.RequestID(), Session: plain, UpdateMask: mask}),
		)
	})
	command.Flags().AddFlagSet(flags)
	return command
}

func (c *call) namesAddress() bool { return strings.ContainsAny(c.args[0], ".:") }

func (c *call) fetchSession() (*api.Session, error) {
	request := &api.GetSessionRequest{By: &api.GetSessionRequest_Id{Id: c.args[0]}}
	if c.namesAddress() {
		request.By = &api.GetSessionRequest_Ue{Ue: c.args[0]}
	}
	return ask(c, c.GetSession, request)
}

func (c *call) sessionID() (string, error) {
	if !c.namesAddress() {
		return c.args[0], nil
	}
	found, err := c.fetchSession()
	return found.GetId(), err
}

func getSession(c *call) error { return c.showSession(c.fetchSession()) }

func deleteSession(c *call) error {
	id, err := c.sessionID()
	if err == nil {
		_, err = ask(c, c.DeleteSession, &api.DeleteSessionRequest{RequestId: client.RequestID(), Id: id})
	}
	if err != nil {
		return err
	}
	return c.done(map[string]any{"deleted": id}, "deleted session %s", id)
}

func (a *app) listCommand() *cobra.Command {
	var node string
	command := a.command("list", "List the sessions, by address", cobra.NoArgs, func(c *call) error {
		sessions, err := c.allSessions(node)
		if err != nil {
			return err
		}
		return c.showSessions(sessions)
	})
	command.Flags().StringVar(&node, "node", "", "only those that this node handles")
	return command
}

func (c *call) allSessions(node string) ([]*api.Session, error) {
	type sortable struct {
		ue      netip.Addr
		session *api.Session
	}
	if _, err := c.status(); err != nil { // the stream has no deadline, so first see that a node answers
		return nil, err
	}
	var all []sortable
	err := c.Each(c.ctx, node, func(s *api.Session) error {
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

func (c *call) showSessions(sessions []*api.Session) error {
	list := make([]asJSON, len(sessions))
	for i, s := range sessions {
		list[i] = asJSON{s}
	}
	return c.print(list, func(w io.Writer) {
		fmt.Fprintln(w, "ID\tUE\tNODE\tSTANDBY\tRAN\tUPLINK TEID\tDOWNLINK TEID\tQFI\tREGION\tIMSI")
		for _, s := range sessions {
			row(w, s.Id, strings.Join(s.Ue, " "), s.Node, s.Standby, s.Ran, s.UplinkTeid, s.DownlinkTeid, s.Qfi, s.Region, s.Imsi)
		}
	})
}

// row prints cells, with a dash for an empty text.
func row(w io.Writer, cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = cmp.Or(cli.Text(strings.ReplaceAll(fmt.Sprint(cell), "\t", " ")), "-")
	}
	fmt.Fprintln(w, strings.Join(texts, "\t"))
}

func (c *call) showSession(s *api.Session, err error) error {
	if err != nil {
		return err
	}
	return c.print(asJSON{s}, func(w io.Writer) {
		optional := func(name string, value any) {
			if text := fmt.Sprint(value); text != "" && text != "0" {
				row(w, name, text)
			}
		}
		row(w, "id", s.Id)
		row(w, "ue", strings.Join(s.Ue, " "))
		row(w, "node", s.Node)
		if s.Home != s.Node {
			row(w, "home", s.Home)
		}
		row(w, "standby", s.Standby)
		row(w, "ran", s.Ran)
		row(w, "uplink teid", s.UplinkTeid)
		row(w, "downlink teid", s.DownlinkTeid)
		optional("qfi", s.Qfi)
		optional("region", s.Region)
		optional("imsi", s.Imsi)
		optional("flows", strings.Join(s.Flows, " "))
		optional("max uplink kbit/s", s.MaxUplinkKbps)
		optional("max downlink kbit/s", s.MaxDownlinkKbps)
		if u := s.Usage; u != nil {
			row(w, "uplink", traffic(u.UplinkPackets, u.UplinkBytes))
			row(w, "downlink", traffic(u.DownlinkPackets, u.DownlinkBytes))
		}
		if s.Pfcp != nil {
			writeRules(w, s.Pfcp)
		}
	})
}
