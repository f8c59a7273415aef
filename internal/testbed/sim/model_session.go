package sim

import (
	"cmp"
	"maps"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// rule is a PDR, FAR or QER of the reference model: the values of its IEs, by IE type. The IEs
// inside its PDI or its Forwarding Parameters are listed with the rest.
type rule map[uint16][]smf.Elements

// readRule decodes the value of a grouped IE such as Create PDR.
func readRule(elements smf.Elements) rule {
	r := rule{}
	for kind, value := range elements.All() {
		if kind != ie.PDI && kind != ie.ForwardingParameters && kind != ie.UpdateForwardingParameters {
			r[kind] = append(r[kind], value)
			continue
		}
		for kind, value := range value.All() {
			r[kind] = append(r[kind], value)
		}
	}
	return r
}

// get returns the value of the first IE of a type, or nil.
func (r rule) get(kind uint16) smf.Elements {
	if len(r[kind]) == 0 {
		return nil
	}
	return r[kind][0]
}

// tunnel returns a PDR's F-TEID.
func (r rule) tunnel() smf.Tunnel { return r.get(ie.FTEID).FTEID() }

func (r rule) sourceInterface() uint8 { return r.get(ie.SourceInterface).Octet(0) & 0xf }
func (r rule) uplink() bool           { return r.sourceInterface() == ie.SrcInterfaceAccess }
func (r rule) qfi() uint8             { return r.get(ie.QFI).Octet(0) & 0x3f }
func (r rule) applyAction() uint8     { return r.get(ie.ApplyAction).Octet(0) }

// outerTunnel returns the tunnel in a FAR's Outer Header Creation, if any. Of two addresses it takes IPv4.
func (r rule) outerTunnel() (end tunnel, ok bool) {
	if ends := splitByAddress(r.get(ie.OuterHeaderCreation).OuterHeader()); len(ends) > 0 {
		return ends[0], true
	}
	return end, false
}

// modelSession is a session of the reference model: the rules as its PFCP requests describe them,
// interpreted as simply as possible.
type modelSession struct {
	smf              *replaySMF
	seid             uint64 // the SMF's SEID
	gatewaySEID      uint64
	pdrs, fars, qers map[string]rule // by the bytes of the rule's ID
	buffered         []modelPacket   // the packets that the gateway should have buffered
	paged            bool            // a Downlink Data Report was due since buffering began
}

// apply updates the rules from an accepted request and its answer. It returns the tunnels that
// should get an End Marker.
func (s *modelSession) apply(request, answer *smf.Message) (ended []tunnel) {
	const dropBuffered, sendEndMarker = 1, 2 // PFCPSMReq-Flags (TS 29.244 clause 8.2.31)
	if request.Find(ie.PFCPSMReqFlags).Octet(0)&dropBuffered != 0 {
		s.buffered = nil
	}
	for kind, value := range request.All() {
		switch change := readRule(value); kind {
		case ie.CreatePDR, ie.UpdatePDR, ie.RemovePDR:
			editRule(s.pdrs, ie.PDRID, change, kind == ie.RemovePDR)
		case ie.CreateQER, ie.UpdateQER, ie.RemoveQER:
			editRule(s.qers, ie.QERID, change, kind == ie.RemoveQER)
		case ie.CreateFAR, ie.UpdateFAR, ie.RemoveFAR:
			far := s.fars[string(change.get(ie.FARID))]
			old, hadTunnel := far.outerTunnel()
			if next, hasTunnel := change.outerTunnel(); hadTunnel && hasTunnel && next != old && far.applyAction()&smf.Forward != 0 &&
				change.get(ie.PFCPSMReqFlags).Octet(0)&sendEndMarker != 0 {
				ended = append(ended, old)
			}
			editRule(s.fars, ie.FARID, change, kind == ie.RemoveFAR)
		}
	}
	for kind, value := range answer.All() {
		if kind == ie.CreatedPDR || kind == ie.UpdatedPDR {
			const remove = false
			editRule(s.pdrs, ie.PDRID, readRule(value), remove)
		}
	}
	return ended
}

// editRule creates, updates or removes a rule. An update keeps the IEs that it leaves out, even
// within a PDI, as real SMFs expect.
func editRule(rules map[string]rule, idType uint16, change rule, remove bool) {
	switch id := string(change.get(idType)); {
	case remove:
		delete(rules, id)
	case rules[id] == nil:
		rules[id] = change
	default:
		maps.Copy(rules[id], change)
	}
}

// pdrsByPrecedence lists the PDRs in the order in which they are tried.
func (s *modelSession) pdrsByPrecedence() []rule {
	return slices.SortedFunc(maps.Values(s.pdrs), func(a, b rule) int {
		return cmp.Or(slices.Compare(a.get(ie.Precedence), b.get(ie.Precedence)), slices.Compare(a.get(ie.PDRID), b.get(ie.PDRID)))
	})
}

// addresses lists the UE's routable addresses that the PDRs name.
func (s *modelSession) addresses() (addresses []inet.Addr) {
	for _, pdr := range s.pdrsByPrecedence() {
		for _, value := range pdr[ie.UEIPAddress] {
			for _, address := range addressesOf(value) {
				if address.Routable() && !slices.Contains(addresses, address) {
					addresses = append(addresses, address)
				}
			}
		}
	}
	return addresses
}

// matchPDR returns the first PDR that matches a packet, or nil.
func (s *modelSession) matchPDR(pkt *modelPacket) rule {
	own := s.addresses()
	inTunnel := 0 // how many PDRs share the packet's tunnel
	for _, pdr := range s.pdrsByPrecedence() {
		if pdr.tunnel().TEID == pkt.teid {
			inTunnel++
		}
	}
	for _, pdr := range s.pdrsByPrecedence() {
		f := flowOf(pkt.packet, &pkt.ip, pdr.uplink())
		isOwn := func(a inet.Addr) bool { return prefixOf(a) == prefixOf(f.ue.address) }
		switch {
		case pdr.tunnel().TEID != pkt.teid || pkt.teid == 0 && pdr.uplink():
			// The PDR is for another tunnel or interface.
		case pdr.qfi() != 0 && pkt.qfi != 0 && pdr.qfi() != pkt.qfi && inTunnel > 1:
			// The PDR is for another QoS flow. A PDR that is alone in its tunnel takes any QFI.
		case len(own) > 0 && f.ue.address.Routable() && !slices.ContainsFunc(own, isOwn):
			// The packet is not this UE's.
		case len(pdr[ie.SDFFilter]) == 0 || slices.ContainsFunc(pdr[ie.SDFFilter], func(filter smf.Elements) bool {
			return f.matches(s.flowDescription(filter))
		}):
			return pdr
		}
	}
	return nil
}

// flowDescription returns an SDF filter's text (TS 29.244 clause 8.2.5). A filter with only an ID
// takes the text of the session's other filter with that ID.
func (s *modelSession) flowDescription(filter smf.Elements) string {
	const hasText, hasID, idSize = 0x01, 0x10, 4
	// The text follows the flags, a spare octet, and two octets of length.
	if end := 4 + int(filter.Number(2, 2)); filter.Octet(0)&hasText != 0 && end <= len(filter) {
		return string(filter[4:end])
	}
	id := func(f smf.Elements) string { return string(f[max(len(f)-idSize, 0):]) }
	for _, pdr := range s.pdrs {
		for _, other := range pdr[ie.SDFFilter] {
			if filter.Octet(0) == hasID && other.Octet(0) == hasText|hasID && id(other) == id(filter) {
				return s.flowDescription(other)
			}
		}
	}
	return ""
}

// applyQERs reports whether the gates of a PDR's QERs are open for its direction (TS 29.244 clause 8.2.7).
// It also returns the QFI of the last QER that has one.
func (s *modelSession) applyQERs(pdr rule) (qfi uint8, open bool) {
	const downlinkGate, uplinkGate = 0b0011, 0b1100 // the bits of Gate Status, in which 0 is open
	gate := uint8(downlinkGate)
	if pdr.uplink() {
		gate = uplinkGate
	}
	for _, id := range pdr[ie.QERID] {
		qer := s.qers[string(id)]
		if qer.get(ie.GateStatus).Octet(0)&gate != 0 {
			return 0, false
		}
		qfi = cmp.Or(qer.qfi(), qfi)
	}
	return qfi, true
}
