package sim

import (
	"bytes"
	"cmp"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// maxLoops is how many sessions a packet may pass through.
const maxLoops = 4

// model is the plain twin of a gateway: it works out where the rules send a packet.
// It knows nothing of rates and quotas.
type model struct {
	byTEID    map[uint32]*ruleSet
	byAddress map[inet.Addr]*ruleSet
}

// transit is a packet on its way into a session.
type transit struct {
	packet []byte
	ip     inet.IP
	teid   uint32 // 0 from the core network
	qfi    uint8
	hops   uint8 // that it has lost so far
}

// fate is what becomes of a packet: it leaves, it is held, or neither and it is dropped.
type fate struct {
	transit
	leaves bool
	outlet outlet
	heldBy *ruleSet
	pages  bool
}

func (f fate) dropped() bool { return !f.leaves && f.heldBy == nil }

// arriving is the packet as it reaches the simulator.
func (f fate) arriving() []byte {
	packet := bytes.Clone(f.packet)
	setTTL(packet, f.ip.Family, f.ip.TTL-f.hops)
	return packet
}

// list makes a session's tunnels and addresses lead to it.
func (m *model) list(s *ruleSet) {
	for _, pdr := range s.pdrs {
		if t := pdr.tunnel(); t.IsValid() {
			m.byTEID[t.TEID] = s
		}
	}
	for _, address := range s.addresses() {
		m.byAddress[prefixOf(address)] = s
	}
}

// next is the session that a tunnel leads to, if it ends at the cluster itself.
func (m *model) next(end tunnel) (s *ruleSet, loops bool) {
	if end.endpoint != clusterAddress(end.endpoint.Family()) {
		return nil, false
	}
	return m.byTEID[end.teid], true
}

// trace follows a packet, and changes nothing.
func (m *model) trace(t transit) fate {
	s := m.byTEID[t.teid]
	if t.teid == 0 {
		s = m.byAddress[prefixOf(t.ip.Destination)]
	}
	return m.through(s, t, maxLoops)
}

func (m *model) through(s *ruleSet, t transit, loopsLeft int) fate {
	if s == nil || loopsLeft == 0 {
		return fate{}
	}
	pdr := s.detect(&t)
	far := s.fars[string(pdr.get(ie.FARID))]
	qfi, open := s.enforce(pdr)
	end, tunnelled := far.farEnd()
	// An old free5GC names no destination, and means the other side.
	towards := far.get(ie.DestinationInterface)
	toAccess := towards == nil && !pdr.uplink() || towards != nil && towards.Octet(0)&0xf == ie.DstInterfaceAccess
	switch action := far.action(); {
	case pdr == nil || !open || action&(smf.Forward|smf.Buffer) == 0:
		return fate{}
	case action&smf.Buffer != 0 || toAccess && !tunnelled:
		return fate{transit: t, heldBy: s, pages: action&smf.Notify != 0 && !pdr.uplink()}
	case !tunnelled:
		t.hops += 2 // the gateway's, and the router's
		return fate{transit: t, leaves: t.teid != 0 && t.ip.Source.Routable() && t.ip.Destination == serverAddress(t.ip.Family)}
	case t.teid == 0:
		t.hops += 2
	}
	if t.teid, t.qfi = end.teid, cmp.Or(qfi, t.qfi); towards.Octet(0)&0xf == ie.DstInterfaceCPFunction {
		t.qfi = 0
	}
	if next, loops := m.next(end); loops {
		return m.through(next, t, loopsLeft-1)
	}
	way := outlet{gateway: clusterAddress(end.endpoint.Family()), station: end.endpoint, teid: t.teid, qfi: t.qfi}
	if t.qfi != 0 && !toAccess {
		way.direction = gtpu.Uplink
	}
	return fate{transit: t, leaves: true, outlet: way}
}

// subscriberOf returns the addresses of a session's subscriber. An SGW-U's session
// has none, but leads to one that does.
func (m *model) subscriberOf(s *ruleSet) []inet.Addr {
	addresses := s.addresses()
	for _, far := range s.fars {
		end, _ := far.farEnd()
		if next, _ := m.next(end); next != nil && len(addresses) == 0 {
			addresses = next.addresses()
		}
	}
	return addresses
}
