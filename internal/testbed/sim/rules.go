package sim

import (
	"cmp"
	"maps"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// rule is a PDR, FAR or QER: its elements by type, with those of its PDI or its
// forwarding parameters among them.
type rule map[uint16][]smf.Elements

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

func (r rule) get(kind uint16) smf.Elements {
	if len(r[kind]) == 0 {
		return nil
	}
	return r[kind][0]
}

func (r rule) tunnel() smf.Tunnel { return r.get(ie.FTEID).FTEID() }
func (r rule) source() uint8      { return r.get(ie.SourceInterface).Octet(0) & 0xf }
func (r rule) uplink() bool       { return r.source() == ie.SrcInterfaceAccess }
func (r rule) qfi() uint8         { return r.get(ie.QFI).Octet(0) & 0x3f }
func (r rule) action() uint8      { return r.get(ie.ApplyAction).Octet(0) }

// farEnd is where a FAR sends its packets, if to a tunnel. Of two addresses it takes IPv4.
func (r rule) farEnd() (end tunnel, ok bool) {
	if ends := endsOf(r.get(ie.OuterHeaderCreation).OuterHeader()); len(ends) > 0 {
		return ends[0], true
	}
	return end, false
}

// ruleSet is a session as its requests describe it, read as plainly as can be.
type ruleSet struct {
	peer             *peer
	seid             uint64 // the SMF's
	gatewaySEID      uint64
	pdrs, fars, qers map[string]rule // by ID
	held             []transit
	paged            bool // since it began to hold packets
}

// apply takes an accepted request, and returns the tunnels that are due an End Marker.
func (s *ruleSet) apply(request, answer *smf.Message) (ended []tunnel) {
	const dropBuffered, sendEndMarker = 1, 2
	if request.Find(ie.PFCPSMReqFlags).Octet(0)&dropBuffered != 0 {
		s.held = nil
	}
	for kind, value := range request.All() {
		switch change := readRule(value); kind {
		case ie.CreatePDR, ie.UpdatePDR, ie.RemovePDR:
			edit(s.pdrs, ie.PDRID, change, kind == ie.RemovePDR)
		case ie.CreateQER, ie.UpdateQER, ie.RemoveQER:
			edit(s.qers, ie.QERID, change, kind == ie.RemoveQER)
		case ie.CreateFAR, ie.UpdateFAR, ie.RemoveFAR:
			far := s.fars[string(change.get(ie.FARID))]
			old, hadTunnel := far.farEnd()
			if next, hasTunnel := change.farEnd(); hadTunnel && hasTunnel && next != old && far.action()&smf.Forward != 0 &&
				change.get(ie.PFCPSMReqFlags).Octet(0)&sendEndMarker != 0 {
				ended = append(ended, old)
			}
			edit(s.fars, ie.FARID, change, kind == ie.RemoveFAR)
		}
	}
	for kind, value := range answer.All() {
		if kind == ie.CreatedPDR || kind == ie.UpdatedPDR {
			edit(s.pdrs, ie.PDRID, readRule(value), false)
		}
	}
	return ended
}

// edit keeps what an update leaves out, even of a PDI, as real SMFs expect.
func edit(rules map[string]rule, idType uint16, change rule, remove bool) {
	switch id := string(change.get(idType)); {
	case remove:
		delete(rules, id)
	case rules[id] == nil:
		rules[id] = change
	default:
		maps.Copy(rules[id], change)
	}
}

// ranked lists the PDRs, the first to be tried first.
func (s *ruleSet) ranked() []rule {
	return slices.SortedFunc(maps.Values(s.pdrs), func(a, b rule) int {
		return cmp.Or(slices.Compare(a.get(ie.Precedence), b.get(ie.Precedence)), slices.Compare(a.get(ie.PDRID), b.get(ie.PDRID)))
	})
}

// addresses lists the subscriber's, if any rule names them.
func (s *ruleSet) addresses() (addresses []inet.Addr) {
	for _, pdr := range s.ranked() {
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

// detect returns the PDR for a packet, or nil.
func (s *ruleSet) detect(t *transit) rule {
	own, inTunnel := s.addresses(), 0
	for _, pdr := range s.ranked() {
		if pdr.tunnel().TEID == t.teid {
			inTunnel++
		}
	}
	for _, pdr := range s.ranked() {
		f := flowOf(t.packet, &t.ip, pdr.uplink())
		isOwn := func(a inet.Addr) bool { return prefixOf(a) == prefixOf(f.ue.address) }
		switch {
		case pdr.tunnel().TEID != t.teid || t.teid == 0 && pdr.uplink():
		case pdr.qfi() != 0 && t.qfi != 0 && pdr.qfi() != t.qfi && inTunnel > 1:
		case len(own) > 0 && f.ue.address.Routable() && !slices.ContainsFunc(own, isOwn):
		case len(pdr[ie.SDFFilter]) == 0 || slices.ContainsFunc(pdr[ie.SDFFilter], func(filter smf.Elements) bool {
			return f.matches(s.describe(filter))
		}):
			return pdr
		}
	}
	return nil
}

// describe returns an SDF filter's text. One with only an ID has that of another with the same.
func (s *ruleSet) describe(filter smf.Elements) string {
	const hasText, hasID, idSize = 0x01, 0x10, 4
	if end := 4 + int(filter.Number(2, 2)); filter.Octet(0)&hasText != 0 && end <= len(filter) {
		return string(filter[4:end])
	}
	id := func(f smf.Elements) string { return string(f[max(len(f)-idSize, 0):]) }
	for _, pdr := range s.pdrs {
		for _, other := range pdr[ie.SDFFilter] {
			if filter.Octet(0) == hasID && other.Octet(0) == hasText|hasID && id(other) == id(filter) {
				return s.describe(other)
			}
		}
	}
	return ""
}

// enforce says whether a PDR's gates are open, and gives the QFI of its last QER that has one.
func (s *ruleSet) enforce(pdr rule) (qfi uint8, open bool) {
	gate := uint8(0b0011)
	if pdr.uplink() {
		gate = 0b1100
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
