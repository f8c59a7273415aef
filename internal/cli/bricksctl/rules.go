package bricksctl

import (
	"fmt"
	"io"
	"strings"

	"github.com/bricks/bricks/api"
)

func traffic(packets, bytes uint64) string {
	return fmt.Sprintf("%d packets, %d bytes", packets, bytes)
}

func numbers(list []uint32) string { return strings.Trim(fmt.Sprint(list), "[]") }

// unlessZero leaves a cell empty where 0 means none.
func unlessZero[N uint32 | uint64](n N) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// writeRules shows an SMF's session, with a table for each kind of rule that it has.
func writeRules(w io.Writer, c *api.Control) {
	row(w, "smf", c.Peer)
	row(w, "smf's seid", c.PeerSeid)
	row(w, "network instance", c.NetworkInstance)
	heading := func(rules int, columns string) {
		if rules > 0 {
			fmt.Fprintln(w, "\n"+columns)
		}
	}
	heading(len(c.Pdrs), "PDR\tPRECEDENCE\tSOURCE\tTEID\tUE\tQFI\tFAR\tQER\tURR\tFILTERS")
	for _, r := range c.Pdrs {
		row(w, r.Id, r.Precedence, r.Source, unlessZero(r.Teid), strings.Join(r.Ue, " "), numbers(r.Qfis),
			r.Far, numbers(r.Qers), numbers(r.Urrs), strings.Join(r.Filters, "; "))
	}
	heading(len(c.Fars), "FAR\tACTION\tDESTINATION\tPEER\tTEID")
	for _, r := range c.Fars {
		row(w, r.Id, r.Action, r.Destination, r.Peer, unlessZero(r.Teid))
	}
	heading(len(c.Qers), "QER\tQFI\tUPLINK KBIT/S\tDOWNLINK KBIT/S")
	for _, r := range c.Qers {
		limit := func(closed bool, kbps uint64) string {
			return map[bool]string{true: "closed", false: unlessZero(kbps)}[closed]
		}
		row(w, r.Id, unlessZero(r.Qfi), limit(r.UplinkClosed, r.MaxUplinkKbps), limit(r.DownlinkClosed, r.MaxDownlinkKbps))
	}
	heading(len(c.Urrs), "URR\tREPORTS\tUNREPORTED UPLINK\tUNREPORTED DOWNLINK\tQUOTA")
	for _, r := range c.Urrs {
		u := r.GetUnreported()
		row(w, r.Id, r.Reports, traffic(u.GetUplinkPackets(), u.GetUplinkBytes()), traffic(u.GetDownlinkPackets(), u.GetDownlinkBytes()),
			map[bool]string{true: "exhausted"}[r.QuotaExhausted])
	}
}
