package apiconv

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/internal/session"
)

func ueText(ue netip.Addr) string {
	if ue.Is6() && netip.PrefixFrom(ue, 64).Masked().Addr() == ue {
		return ue.String() + "/64"
	}
	return ue.String()
}

func addressText(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

// ToAPI is the reverse of FromAPI. Of an SMF's session it shows the default rules.
func ToAPI(s *session.Session) *api.Session {
	downlink := s.DefaultRule(session.Interface_INTERFACE_CORE)
	ran, teid := s.RAN()
	plain := &api.Session{
		Ran: addressText(ran), DownlinkTeid: teid, UplinkTeid: s.DefaultRule(session.Interface_INTERFACE_ACCESS).GetTeid(),
		Imsi: s.Imsi, Region: s.Region, Pinned: new(s.Pinned),
	}
	for _, id := range downlink.GetQerIds() {
		police := session.ByID(s.Qers, id)
		plain.Qfi = cmp.Or(police.GetQfi(), plain.Qfi)
		plain.MaxUplinkKbps = session.LowerLimit(plain.MaxUplinkKbps, police.GetMaxUplinkKbps())
		plain.MaxDownlinkKbps = session.LowerLimit(plain.MaxDownlinkKbps, police.GetMaxDownlinkKbps())
	}
	for _, ue := range s.UEs() {
		plain.Ue = append(plain.Ue, ueText(ue))
	}
	for _, flow := range downlink.GetFlows() {
		remote := netip.AddrPortFrom(session.NetipAddress(flow.Remote), uint16(flow.RemotePort))
		plain.Flows = append(plain.Flows, fmt.Sprintf("%s/%v/%d", protocolNames[flow.Protocol], remote, flow.UePort))
	}
	if s.Pfcp != nil {
		plain.Pfcp = &api.Control{PeerSeid: fmt.Sprintf("%016x", s.Pfcp.Seid), NetworkInstance: s.Pfcp.Instance}
	}
	return plain
}

// UsageOf shows an account's counters.
func UsageOf(counters []uint64) *api.Usage {
	return &api.Usage{
		UplinkPackets: counters[session.UpPackets], UplinkBytes: counters[session.UpBytes],
		DownlinkPackets: counters[session.DownPackets], DownlinkBytes: counters[session.DownBytes],
	}
}

// The API's words for the enums of a rule. They are released, whatever the enums are called.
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

// ShowRules adds every rule to shown.
func ShowRules(s *session.Session, shown *api.Control, totals *session.Totals) {
	for _, d := range s.Pdrs {
		shown.Pdrs = append(shown.Pdrs, showPDR(d))
	}
	for _, f := range s.Fars {
		shown.Fars = append(shown.Fars, &api.ForwardingRule{
			Id:          f.Id,
			Action:      actionNames[f.Action],
			Destination: interfaceNames[f.Destination],
			Peer:        addressText(session.NetipAddress(f.Peer)),
			Teid:        f.Teid,
		})
	}
	for _, p := range s.Qers {
		shown.Qers = append(shown.Qers, &api.QoSRule{
			Id: p.Id, Qfi: p.Qfi, MaxUplinkKbps: p.MaxUplinkKbps, MaxDownlinkKbps: p.MaxDownlinkKbps,
			UplinkClosed: p.UplinkClosed, DownlinkClosed: p.DownlinkClosed,
		})
	}
	for _, c := range s.Urrs {
		shown.Urrs = append(shown.Urrs, &api.UsageRule{
			Id: c.Id, Reports: c.Reports, Unreported: UsageOf(c.Unreported(totals)), QuotaExhausted: c.Exhausted,
		})
	}
}

func showPDR(d *session.PDR) *api.DetectionRule {
	rule := &api.DetectionRule{
		Id: d.Id, Precedence: d.Precedence, Source: interfaceNames[d.Source], Teid: d.Teid, Far: d.FarId, Qers: d.QerIds, Urrs: d.UrrIds,
	}
	for _, raw := range d.Ue {
		rule.Ue = append(rule.Ue, ueText(session.NetipAddress(raw)))
	}
	for _, raw := range d.Routes {
		rule.Ue = append(rule.Ue, session.RoutePrefix(raw).String())
	}
	for qfi := range uint32(session.MaxQFI + 1) {
		if d.Qfis>>qfi&1 != 0 {
			rule.Qfis = append(rule.Qfis, qfi)
		}
	}
	for _, f := range d.Filters {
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

// ShowCandidate describes one of the rules of s for a trace.
func ShowCandidate(s *session.Session, candidate session.Candidate) *api.WayRule {
	r, d := candidate.Rule, candidate.PDR
	shown := &api.WayRule{Match: showPDR(d), Action: "drop"}
	switch r.Action {
	case session.ToAccess, session.Relay:
		shown.Action, shown.Peer, shown.Teid, shown.Qfi = "tunnel", r.Peer.String(), r.TEID, uint32(r.QFI)
	case session.ToCore:
		shown.Action = "to_core"
	case session.Buffer:
		shown.Action = map[bool]string{false: "buffer", true: "notify"}[r.Notify]
	case session.GateClosed:
		shown.Drop = "gate_closed"
	case session.OverQuota:
		shown.Drop = "over_quota"
	default:
		shown.Drop = "by_rule"
	}
	for _, id := range d.QerIds {
		police := session.ByID(s.Qers, id)
		shown.MaxKbps = session.LowerLimit(
			shown.MaxKbps,
			[...]uint64{session.Downlink: police.MaxDownlinkKbps, session.Uplink: police.MaxUplinkKbps}[r.Direction],
		)
	}
	return shown
}
