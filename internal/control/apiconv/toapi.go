package apiconv

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/session"
)

// ueText formats a UE's address. An IPv6 address whose lower half is zero is shown as a /64.
func ueText(ue netip.Addr) string {
	if ue.Is6() && netip.PrefixFrom(ue, 64).Masked().Addr() == ue {
		return ue.String() + "/64"
	}
	return ue.String()
}

// addressText formats an address, or returns "" for the zero value.
func addressText(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

// ToAPI is the reverse of FromAPI. For a PFCP session, it shows the fields of the default uplink and downlink PDRs.
// The caller adds what the rules do not hold, such as the ID and the nodes.
func ToAPI(s *session.Session) *api.Session {
	downlink := s.DefaultRule(session.Interface_INTERFACE_CORE)
	ran, teid := s.RAN()
	shown := &api.Session{
		Ran: addressText(ran), DownlinkTeid: teid, UplinkTeid: s.DefaultRule(session.Interface_INTERFACE_ACCESS).GetTeid(),
		Imsi: s.Imsi, Region: s.Region, Pinned: new(s.Pinned),
	}
	for _, id := range downlink.GetQerIds() {
		qer := session.ByID(s.Qers, id)
		shown.Qfi = cmp.Or(qer.GetQfi(), shown.Qfi)
		shown.MaxUplinkKbps = session.LowerLimit(shown.MaxUplinkKbps, qer.GetMaxUplinkKbps())
		shown.MaxDownlinkKbps = session.LowerLimit(shown.MaxDownlinkKbps, qer.GetMaxDownlinkKbps())
	}
	for _, ue := range s.UEs() {
		shown.Ue = append(shown.Ue, ueText(ue))
	}
	for _, flow := range downlink.GetFlows() {
		remote := netip.AddrPortFrom(session.NetipAddress(flow.Remote), uint16(flow.RemotePort))
		shown.Flows = append(shown.Flows, fmt.Sprintf("%s/%v/%d", protocolNames[flow.Protocol], remote, flow.UePort))
	}
	if s.Pfcp != nil {
		shown.Pfcp = &api.Control{PeerSeid: fmt.Sprintf("%016x", s.Pfcp.Seid), NetworkInstance: s.Pfcp.Instance}
	}
	return shown
}

// UsageOf converts four usage counters (packets and bytes, uplink and downlink; see session.Totals) to the API's message.
func UsageOf(counters []uint64) *api.Usage {
	return &api.Usage{
		UplinkPackets: counters[session.UpPackets], UplinkBytes: counters[session.UpBytes],
		DownlinkPackets: counters[session.DownPackets], DownlinkBytes: counters[session.DownBytes],
	}
}

// These are the API's words for interfaces and FAR actions. They are released, so they stay even if the enums are renamed.
var (
	interfaceNames = map[session.Interface]string{
		session.Interface_INTERFACE_ACCESS:      "access",
		session.Interface_INTERFACE_CORE:        "core",
		session.Interface_INTERFACE_CP_FUNCTION: "control",
	}
	actionNames = map[session.FAR_Action]string{
		session.FAR_ACTION_FORWARD: "forward",
		session.FAR_ACTION_DROP:    "drop",
		session.FAR_ACTION_BUFFER:  "buffer",
		session.FAR_ACTION_NOTIFY:  "notify",
	}
)

// ShowRules appends all of a session's PDRs, FARs, QERs and URRs to shown, the API's message for PFCP state.
// totals holds the session's usage counters.
func ShowRules(s *session.Session, shown *api.Control, totals *session.Totals) {
	for _, pdr := range s.Pdrs {
		shown.Pdrs = append(shown.Pdrs, showPDR(pdr))
	}
	for _, far := range s.Fars {
		shown.Fars = append(shown.Fars, &api.ForwardingRule{
			Id:          far.Id,
			Action:      actionNames[far.Action],
			Destination: interfaceNames[far.Destination],
			Peer:        addressText(session.NetipAddress(far.Peer)),
			Teid:        far.Teid,
		})
	}
	for _, qer := range s.Qers {
		shown.Qers = append(shown.Qers, &api.QoSRule{
			Id: qer.Id, Qfi: qer.Qfi, MaxUplinkKbps: qer.MaxUplinkKbps, MaxDownlinkKbps: qer.MaxDownlinkKbps,
			UplinkClosed: qer.UplinkClosed, DownlinkClosed: qer.DownlinkClosed,
		})
	}
	for _, urr := range s.Urrs {
		shown.Urrs = append(shown.Urrs, &api.UsageRule{
			Id: urr.Id, Reports: urr.Reports, Unreported: UsageOf(urr.Unreported(totals)), QuotaExhausted: urr.Exhausted,
		})
	}
}

// showPDR converts a PDR to the API's message, which lists the framed routes after the UE's addresses.
func showPDR(pdr *session.PDR) *api.DetectionRule {
	rule := &api.DetectionRule{
		Id:         pdr.Id,
		Precedence: pdr.Precedence,
		Source:     interfaceNames[pdr.Source],
		Teid:       pdr.Teid,
		Far:        pdr.FarId,
		Qers:       pdr.QerIds,
		Urrs:       pdr.UrrIds,
	}
	for _, raw := range pdr.Ue {
		rule.Ue = append(rule.Ue, ueText(session.NetipAddress(raw)))
	}
	for _, raw := range pdr.Routes {
		rule.Ue = append(rule.Ue, session.RoutePrefix(raw).String())
	}
	for qfi := range uint32(session.MaxQFI + 1) {
		if pdr.Qfis>>qfi&1 != 0 {
			rule.Qfis = append(rule.Qfis, qfi)
		}
	}
	for _, f := range pdr.Filters {
		text := f.Description
		if f.IsReference() {
			text = fmt.Sprint("filter ", f.GetId())
		} else if f.Tos != 0 {
			text = strings.TrimSpace(fmt.Sprintf("%s tos %#02x/%#02x", text, f.Tos>>8, uint8(f.Tos)))
		}
		rule.Filters = append(rule.Filters, text)
	}
	return rule
}

// ShowCandidate describes, for `bricksctl trace`, a candidate: a PDR that may match a packet, compiled together with
// its FAR and QERs. The result says what the PDR matches, and what then happens to the packet.
func ShowCandidate(s *session.Session, candidate session.Candidate) *api.WayRule {
	r, pdr := candidate.Rule, candidate.PDR
	shown := &api.WayRule{Match: showPDR(pdr), Action: "drop"}
	switch r.Action {
	case session.ToAccess, session.Relay:
		shown.Action, shown.Peer, shown.Teid, shown.Qfi = "tunnel", r.Peer.String(), r.TEID, uint32(r.QFI)
	case session.ToCore:
		shown.Action = "to_core"
	case session.Buffer:
		shown.Action = "buffer"
		if r.Notify {
			shown.Action = "notify"
		}
	case session.GateClosed:
		shown.Drop = "gate_closed"
	case session.OverQuota:
		shown.Drop = "over_quota"
	default:
		shown.Drop = "by_rule"
	}
	for _, id := range pdr.QerIds {
		qer := session.ByID(s.Qers, id)
		kbps := qer.MaxDownlinkKbps
		if r.Direction == session.Uplink {
			kbps = qer.MaxUplinkKbps
		}
		shown.MaxKbps = session.LowerLimit(shown.MaxKbps, kbps)
	}
	return shown
}
