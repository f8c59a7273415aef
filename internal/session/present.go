package session

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/bricks/bricks/api"
)

// defaultRule returns the rule of last resort for the subscriber's packets from a side, or nil.
func (s *Session) defaultRule(source Side) (last *Detect) {
	for _, d := range s.Detect {
		signalling := ByID(s.Forward, d.ForwardId).GetDestination() == Side_SIDE_CONTROL
		if d.Source == source && !signalling && (last == nil || d.Precedence > last.Precedence) {
			last = d
		}
	}
	return last
}

// RAN is the far end of the default downlink tunnel, if there is one.
func (s *Session) RAN() (peer netip.Addr, teid uint32) {
	if downlink := s.defaultRule(Side_SIDE_CORE); downlink != nil {
		tunnel := ByID(s.Forward, downlink.ForwardId)
		return netipAddress(tunnel.GetPeer()), tunnel.GetTeid()
	}
	return peer, 0
}

// UEs lists the subscriber's addresses, IPv4 first.
func (s *Session) UEs() (addresses []netip.Addr) {
	for _, d := range s.Detect {
		for _, raw := range d.Ue {
			addresses = append(addresses, netipAddress(raw))
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}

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
func (s *Session) ToAPI() *api.Session {
	downlink := s.defaultRule(Side_SIDE_CORE)
	ran, teid := s.RAN()
	plain := &api.Session{
		Ran: addressText(ran), DownlinkTeid: teid, UplinkTeid: s.defaultRule(Side_SIDE_ACCESS).GetTeid(),
		Imsi: s.Imsi, Region: s.Region, Pinned: new(s.Pinned),
	}
	for _, id := range downlink.GetPoliceIds() {
		police := ByID(s.Police, id)
		plain.Qfi = cmp.Or(police.GetQfi(), plain.Qfi)
		plain.MaxUplinkKbps = lowerLimit(plain.MaxUplinkKbps, police.GetMaxUplinkKbps())
		plain.MaxDownlinkKbps = lowerLimit(plain.MaxDownlinkKbps, police.GetMaxDownlinkKbps())
	}
	for _, ue := range s.UEs() {
		plain.Ue = append(plain.Ue, ueText(ue))
	}
	for _, flow := range downlink.GetFlows() {
		remote := netip.AddrPortFrom(netipAddress(flow.Remote), uint16(flow.RemotePort))
		plain.Flows = append(plain.Flows, fmt.Sprintf("%s/%v/%d", protocolNames[flow.Protocol], remote, flow.UePort))
	}
	if s.Control != nil {
		plain.Pfcp = &api.Control{PeerSeid: fmt.Sprintf("%016x", s.Control.Seid), NetworkInstance: s.Control.Instance}
	}
	return plain
}

// UsageOf shows an account's counters.
func UsageOf(counters []uint64) *api.Usage {
	return &api.Usage{
		UplinkPackets: counters[UpPackets], UplinkBytes: counters[UpBytes],
		DownlinkPackets: counters[DownPackets], DownlinkBytes: counters[DownBytes],
	}
}

// word turns an enum's name into the API's word for it.
func word(value fmt.Stringer) string {
	_, name, _ := strings.Cut(value.String(), "_")
	return strings.TrimPrefix(strings.ToLower(name), "unspecified")
}

// ShowRules adds every rule to shown.
func (s *Session) ShowRules(shown *api.Control, totals *Totals) {
	for _, d := range s.Detect {
		shown.Pdrs = append(shown.Pdrs, d.show())
	}
	for _, f := range s.Forward {
		shown.Fars = append(shown.Fars, &api.ForwardingRule{
			Id: f.Id, Action: word(f.Action), Destination: word(f.Destination), Peer: addressText(netipAddress(f.Peer)), Teid: f.Teid,
		})
	}
	for _, p := range s.Police {
		shown.Qers = append(shown.Qers, &api.QoSRule{
			Id: p.Id, Qfi: p.Qfi, MaxUplinkKbps: p.MaxUplinkKbps, MaxDownlinkKbps: p.MaxDownlinkKbps,
			UplinkClosed: p.UplinkClosed, DownlinkClosed: p.DownlinkClosed,
		})
	}
	for _, c := range s.Count {
		shown.Urrs = append(shown.Urrs, &api.UsageRule{
			Id: c.Id, Reports: c.Reports, Unreported: UsageOf(c.Unreported(totals)), QuotaExhausted: c.Exhausted,
		})
	}
}

func (d *Detect) show() *api.DetectionRule {
	rule := &api.DetectionRule{
		Id: d.Id, Precedence: d.Precedence, Source: word(d.Source), Teid: d.Teid, Far: d.ForwardId, Qers: d.PoliceIds, Urrs: d.CountIds,
	}
	for _, raw := range d.Ue {
		rule.Ue = append(rule.Ue, ueText(netipAddress(raw)))
	}
	for _, raw := range d.Routes {
		rule.Ue = append(rule.Ue, routePrefix(raw).String())
	}
	for qfi := range uint32(maxQFI + 1) {
		if d.Qfis>>qfi&1 != 0 {
			rule.Qfis = append(rule.Qfis, qfi)
		}
	}
	for _, f := range d.Filters {
		text := f.Description
		if f.isReference() {
			text = fmt.Sprint("filter ", f.GetId())
		} else if f.Tos != 0 {
			text = strings.TrimSpace(fmt.Sprintf("%s tos %#02x/%#02x", text, f.Tos>>8, uint8(f.Tos)))
		}
		rule.Filters = append(rule.Filters, text)
	}
	return rule
}
