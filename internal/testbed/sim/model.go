package sim

import (
	"bytes"
	"cmp"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/smf"
)

// maxLoops is how many sessions a packet may pass through, by tunnels that lead back to the cluster.
const maxLoops = 4

// model is a reference implementation of a gateway: it works out where the sessions' rules send
// a packet. It knows nothing of rates and quotas.
type model struct {
	byTEID    map[uint32]*modelSession
	byAddress map[inet.Addr]*modelSession // by the UE's IPv4 address or IPv6 /64
}

// modelPacket is a user packet as it enters a session.
type modelPacket struct {
	packet []byte
	ip     inet.IP
	teid   uint32 // 0 if the packet comes from the core network
	qfi    uint8
	hops   uint8 // by how much its TTL should have fallen so far
}

// outcome is what the model predicts for a packet: it leaves the gateway, is buffered, or else is dropped.
type outcome struct {
	modelPacket
	leaves     bool
	egress     egress        // where it leaves
	bufferedBy *modelSession // the session that buffers it, or nil
	notifies   bool          // buffering it calls for a Downlink Data Report
}

func (o outcome) dropped() bool { return !o.leaves && o.bufferedBy == nil }

// expectedPacket returns the packet as it should reach the simulator.
func (o outcome) expectedPacket() []byte {
	packet := bytes.Clone(o.packet)
	setTTL(packet, o.ip.Family, o.ip.TTL-o.hops)
	return packet
}

// register lets the model find a session by its TEIDs and UE addresses.
func (m *model) register(s *modelSession) {
	for _, pdr := range s.pdrs {
		if t := pdr.tunnel(); t.IsValid() {
			m.byTEID[t.TEID] = s
		}
	}
	for _, address := range s.addresses() {
		m.byAddress[prefixOf(address)] = s
	}
}

// sessionBehind reports whether a tunnel loops back to the cluster, and returns the session that
// it then leads to, which may be nil.
func (m *model) sessionBehind(end tunnel) (s *modelSession, loops bool) {
	if end.address != clusterAddress(end.address.Family()) {
		return nil, false
	}
	return m.byTEID[end.teid], true
}

// trace predicts the outcome of a packet that enters the cluster. It changes nothing.
func (m *model) trace(pkt modelPacket) outcome {
	s := m.byTEID[pkt.teid]
	if pkt.teid == 0 {
		s = m.byAddress[prefixOf(pkt.ip.Destination)]
	}
	return m.traceSession(s, pkt, maxLoops)
}

// traceSession applies a session's rules to a packet, and follows it into any further session.
func (m *model) traceSession(s *modelSession, pkt modelPacket, loopsLeft int) outcome {
	if s == nil || loopsLeft == 0 {
		return outcome{}
	}
	pdr := s.matchPDR(&pkt)
	far := s.fars[string(pdr.get(ie.FARID))]
	qfi, open := s.applyQERs(pdr)
	end, tunnelled := far.outerTunnel()
	// An old free5GC sends no Destination Interface, and means the side opposite the source.
	towards := far.get(ie.DestinationInterface)
	toAccess := towards == nil && !pdr.uplink() || towards != nil && towards.Octet(0)&0xf == ie.DstInterfaceAccess
	switch action := far.applyAction(); {
	case pdr == nil || !open || action&(smf.Forward|smf.Buffer) == 0:
		return outcome{}
	case action&smf.Buffer != 0 || toAccess && !tunnelled:
		return outcome{modelPacket: pkt, bufferedBy: s, notifies: action&smf.Notify != 0 && !pdr.uplink()}
	case !tunnelled:
		pkt.hops += 2 // one for the gateway, and one for the lab's router
		return outcome{
			modelPacket: pkt,
			leaves:      pkt.teid != 0 && pkt.ip.Source.Routable() && pkt.ip.Destination == serverAddress(pkt.ip.Family),
		}
	case pkt.teid == 0: // from the core network into a tunnel, which also passes the router and the gateway
		pkt.hops += 2
	}
	pkt.teid = end.teid
	pkt.qfi = cmp.Or(qfi, pkt.qfi)
	if towards.Octet(0)&0xf == ie.DstInterfaceCPFunction {
		pkt.qfi = 0
	}
	if next, loops := m.sessionBehind(end); loops {
		return m.traceSession(next, pkt, loopsLeft-1)
	}
	exit := egress{gateway: clusterAddress(end.address.Family()), destination: end.address, teid: pkt.teid, qfi: pkt.qfi}
	if pkt.qfi != 0 && !toAccess {
		exit.direction = gtpu.Uplink
	}
	return outcome{modelPacket: pkt, leaves: true, egress: exit}
}

// ueAddresses returns the addresses of a session's UE. An SGW-U's session names none, so they
// are taken from the session that its tunnel leads to.
func (m *model) ueAddresses(s *modelSession) []inet.Addr {
	addresses := s.addresses()
	for _, far := range s.fars {
		end, _ := far.outerTunnel()
		if next, _ := m.sessionBehind(end); next != nil && len(addresses) == 0 {
			addresses = next.addresses()
		}
	}
	return addresses
}
