package session

import (
	"cmp"
	"net/netip"
	"slices"
)

// MaxQFI is the highest QoS flow identifier (TS 29.244, 8.2.89).
const MaxQFI = 63

// ByID returns the PDR, FAR, QER, URR or other message that has an ID, or nil if the list has none.
func ByID[R interface{ GetId() uint32 }](rules []R, id uint32) (none R) {
	if i := slices.IndexFunc(rules, func(rule R) bool { return rule.GetId() == id }); i >= 0 {
		return rules[i]
	}
	return none
}

// IsReference reports whether an SDF filter has only an ID. It then stands for the filter that another PDR
// of the session defines under that ID (TS 29.244, 8.2.5).
func (f *Filter) IsReference() bool { return f.Description == "" && f.Tos == 0 && f.Id != nil }

// filterByID returns the SDF filter that the session defines under an ID, or nil.
func (s *Session) filterByID(id uint32) *Filter {
	for _, pdr := range s.Pdrs {
		for _, f := range pdr.Filters {
			if f.Id != nil && *f.Id == id && !f.IsReference() {
				return f
			}
		}
	}
	return nil
}

// DefaultRule returns the PDR with the highest precedence value for packets from an interface, or nil.
// It ignores PDRs that forward to the SMF.
func (s *Session) DefaultRule(source Interface) (last *PDR) {
	for _, pdr := range s.Pdrs {
		toSMF := ByID(s.Fars, pdr.FarId).GetDestination() == Interface_INTERFACE_CP_FUNCTION
		if pdr.Source == source && !toSMF && (last == nil || pdr.Precedence > last.Precedence) {
			last = pdr
		}
	}
	return last
}

// RAN returns the base station's address and TEID for the default downlink PDR, or zero values if it has no tunnel.
func (s *Session) RAN() (peer netip.Addr, teid uint32) {
	if downlink := s.DefaultRule(Interface_INTERFACE_CORE); downlink != nil {
		far := ByID(s.Fars, downlink.FarId)
		return NetipAddress(far.GetPeer()), far.GetTeid()
	}
	return peer, 0
}

// UEs returns the distinct UE addresses in the session's PDRs, IPv4 first.
func (s *Session) UEs() (addresses []netip.Addr) {
	for _, pdr := range s.Pdrs {
		for _, raw := range pdr.Ue {
			addresses = append(addresses, NetipAddress(raw))
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}

// LowerLimit returns the stricter of two QERs' maximum bit rates, where 0 means no limit.
func LowerLimit(a, b uint64) uint64 { return min(cmp.Or(a, b), cmp.Or(b, a)) }
