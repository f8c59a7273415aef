package bricksctl

import (
	"fmt"
	"io"
	"strings"

	"github.com/bricks/bricks/api"
)

// printSessions prints a table with a row for each session, or a JSON array.
func (c *invocation) printSessions(sessions []*api.Session) error {
	list := make([]jsonMessage, len(sessions))
	for i, s := range sessions {
		list[i] = jsonMessage{s}
	}
	return c.print(list, func(w io.Writer) {
		fmt.Fprintln(w, "ID\tUE\tNODE\tSTANDBY\tRAN\tUPLINK TEID\tDOWNLINK TEID\tQFI\tREGION\tIMSI")
		for _, s := range sessions {
			writeRow(w, s.Id, strings.Join(s.Ue, " "), s.Node, s.Standby, s.Ran, s.UplinkTeid, s.DownlinkTeid, s.Qfi, s.Region, s.Imsi)
		}
	})
}

// printSession prints one session in full. It takes both results of an API call, and returns err if the call failed.
// A session's node forwards its packets now, and its standby takes over if that node fails. Its home is the node
// that it was placed on, which differs only while another node stands in.
func (c *invocation) printSession(s *api.Session, err error) error {
	if err != nil {
		return err
	}
	return c.print(jsonMessage{s}, func(w io.Writer) {
		// optional writes a row, unless its value is empty or zero.
		optional := func(name string, value any) {
			if text := fmt.Sprint(value); text != "" && text != "0" {
				writeRow(w, name, text)
			}
		}
		writeRow(w, "id", s.Id)
		writeRow(w, "ue", strings.Join(s.Ue, " "))
		writeRow(w, "node", s.Node)
		if s.Home != s.Node {
			writeRow(w, "home", s.Home)
		}
		writeRow(w, "standby", s.Standby)
		writeRow(w, "ran", s.Ran)
		writeRow(w, "uplink teid", s.UplinkTeid)
		writeRow(w, "downlink teid", s.DownlinkTeid)
		optional("qfi", s.Qfi)
		optional("region", s.Region)
		optional("imsi", s.Imsi)
		optional("flows", strings.Join(s.Flows, " "))
		optional("max uplink kbit/s", s.MaxUplinkKbps)
		optional("max downlink kbit/s", s.MaxDownlinkKbps)
		if u := s.Usage; u != nil {
			writeRow(w, "uplink", formatTraffic(u.UplinkPackets, u.UplinkBytes))
			writeRow(w, "downlink", formatTraffic(u.DownlinkPackets, u.DownlinkBytes))
		}
		if s.Pfcp != nil {
			writeRules(w, s.Pfcp)
		}
	})
}

// writeRules writes a session's PFCP state, which the API calls Control: its SMF, and a table each for any
// PDRs, FARs, QERs and URRs.
func writeRules(w io.Writer, pfcp *api.Control) {
	writeRow(w, "smf", pfcp.Peer)
	writeRow(w, "smf's seid", pfcp.PeerSeid)
	writeRow(w, "network instance", pfcp.NetworkInstance)
	heading := func(rules int, columns string) {
		if rules > 0 {
			fmt.Fprintln(w, "\n"+columns)
		}
	}
	heading(len(pfcp.Pdrs), "PDR\tPRECEDENCE\tSOURCE\tTEID\tUE\tQFI\tFAR\tQER\tURR\tFILTERS")
	for _, r := range pfcp.Pdrs {
		writeRow(w, r.Id, r.Precedence, r.Source, blankIfZero(r.Teid), strings.Join(r.Ue, " "), formatIDs(r.Qfis),
			r.Far, formatIDs(r.Qers), formatIDs(r.Urrs), strings.Join(r.Filters, "; "))
	}
	heading(len(pfcp.Fars), "FAR\tACTION\tDESTINATION\tPEER\tTEID")
	for _, r := range pfcp.Fars {
		writeRow(w, r.Id, r.Action, r.Destination, r.Peer, blankIfZero(r.Teid))
	}
	heading(len(pfcp.Qers), "QER\tQFI\tUPLINK KBIT/S\tDOWNLINK KBIT/S")
	for _, r := range pfcp.Qers {
		limit := func(closed bool, kbps uint64) string {
			if closed {
				return "closed"
			}
			return blankIfZero(kbps)
		}
		writeRow(w, r.Id, blankIfZero(r.Qfi), limit(r.UplinkClosed, r.MaxUplinkKbps), limit(r.DownlinkClosed, r.MaxDownlinkKbps))
	}
	heading(len(pfcp.Urrs), "URR\tREPORTS\tUNREPORTED UPLINK\tUNREPORTED DOWNLINK\tQUOTA")
	for _, r := range pfcp.Urrs {
		u, quota := r.GetUnreported(), ""
		if r.QuotaExhausted {
			quota = "exhausted"
		}
		uplink := formatTraffic(u.GetUplinkPackets(), u.GetUplinkBytes())
		downlink := formatTraffic(u.GetDownlinkPackets(), u.GetDownlinkBytes())
		writeRow(w, r.Id, r.Reports, uplink, downlink, quota)
	}
}

func formatTraffic(packets, bytes uint64) string {
	return fmt.Sprintf("%d packets, %d bytes", packets, bytes)
}

// formatIDs joins rule IDs or QFIs with spaces.
func formatIDs(list []uint32) string { return strings.Trim(fmt.Sprint(list), "[]") }

// blankIfZero formats a number for which 0 means none, so that its cell stays empty.
func blankIfZero[N uint32 | uint64](n N) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}
