package session

import (
	"net/netip"
	"slices"
)

// DefaultRule returns the rule of last resort for the subscriber's packets from a side, or nil.
func (s *Session) DefaultRule(source Interface) (last *PDR) {
	for _, d := range s.Pdrs {
		signalling := ByID(s.Fars, d.FarId).GetDestination() == Interface_INTERFACE_CP_FUNCTION
		if d.Source == source && !signalling && (last == nil || d.Precedence > last.Precedence) {
			last = d
		}
	}
	return last
}

// RAN is the far end of the default downlink tunnel, if there is one.
func (s *Session) RAN() (peer netip.Addr, teid uint32) {
	if downlink := s.DefaultRule(Interface_INTERFACE_CORE); downlink != nil {
		tunnel := ByID(s.Fars, downlink.FarId)
		return NetipAddress(tunnel.GetPeer()), tunnel.GetTeid()
	}
	return peer, 0
}

// UEs lists the subscriber's addresses, IPv4 first.
func (s *Session) UEs() (addresses []netip.Addr) {
	for _, d := range s.Pdrs {
		for _, raw := range d.Ue {
			addresses = append(addresses, NetipAddress(raw))
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}
