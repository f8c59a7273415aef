package sim

import (
	"bytes"
	"hash/maphash"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// duplicateFilter tells a packet that a capture shows on several links from a packet that was
// sent several times. A replay sends a packet as often as one link shows it.
type duplicateFilter struct {
	seed maphash.Seed
	seen map[packetOnLink]int // how often the capture has shown a packet on a link
	sent map[packetID]int     // how often the replay has sent a packet
	// tunnelled is the most times that a packet was seen in tunnels on any one link.
	tunnelled map[packetID]int
}

// packetID identifies a user packet by what stays the same from link to link.
type packetID struct {
	addressPair
	payload uint64 // a hash of the IP payload
}

// packetOnLink is a user packet between two tunnel endpoints.
type packetOnLink struct {
	packetID
	link addressPair // zero outside any tunnel
}

func newDuplicateFilter() duplicateFilter {
	return duplicateFilter{seed: maphash.MakeSeed(), seen: map[packetOnLink]int{}, sent: map[packetID]int{}, tunnelled: map[packetID]int{}}
}

// observe counts a recorded packet. The packet is fresh, and so still to be sent, if the capture has shown it
// on its link more often than the replay has sent it.
func (f *duplicateFilter) observe(p *userPacket) (id packetID, fresh bool) {
	id = packetID{addressPair{p.ip.Source, p.ip.Destination}, maphash.Bytes(f.seed, p.ip.Payload(p.packet()))}
	here := packetOnLink{id, addressPair{p.sender, p.tunnel.address}}
	f.seen[here]++
	if !p.sender.IsZero() {
		f.tunnelled[id] = max(f.tunnelled[id], f.seen[here])
	}
	return id, f.seen[here] > f.sent[id]
}

// count returns how many packets were sent, and how many were seen in a tunnel but not sent.
func (f *duplicateFilter) count() (sent, unsent int) {
	for _, times := range f.sent {
		sent += times
	}
	for id, times := range f.tunnelled {
		unsent += max(times-f.sent[id], 0)
	}
	return sent, unsent
}

// playPacket sends a recorded packet into the cluster, unless it is a duplicate. It takes the
// first candidate ingress on which the rules do not drop the packet.
func (p *pfcpReplay) playPacket(recorded *userPacket) {
	id, fresh := p.duplicates.observe(recorded)
	if !fresh {
		return
	}
	for _, pkt := range p.ingressCandidates(recorded) {
		baseStation := baseStationAddress(recorded.tunnel.address.Family())
		if sent := p.send(pkt, baseStation, recorded.message[:recorded.header.Size]); sent {
			p.duplicates.sent[id]++
			return
		}
	}
}

// ingressCandidates lists the ways in which a recorded packet could enter the cluster, each with
// the lab's addresses and TEID. The likeliest comes first.
func (p *pfcpReplay) ingressCandidates(recorded *userPacket) (candidates []modelPacket) {
	ip := &recorded.ip
	add := func(teid uint32, source, destination inet.Addr) {
		pkt := modelPacket{packet: bytes.Clone(recorded.packet()), teid: teid}
		if source != ip.Source || destination != ip.Destination {
			pkt.packet = readdress(recorded, source, destination)
		}
		if teid != 0 {
			pkt.qfi = recorded.header.QFI
		}
		if isIP := pkt.ip.Parse(pkt.packet); isIP {
			candidates = append(candidates, pkt)
		}
	}
	// The remote host becomes the lab's server. But an address that no router forwards is safe
	// to keep, and a rule may match it.
	remote := func(a inet.Addr) inet.Addr {
		if a.Routable() {
			return serverAddress(ip.Family)
		}
		return a
	}
	receivers := p.addresses.ues[prefixOf(ip.Destination)]
	// Few captures include the core network, so a packet that a gateway sent stands for one that it received there.
	if (recorded.sender.IsZero() || p.addresses.gateways[recorded.sender]) && ip.Source.Routable() {
		for _, ue := range receivers {
			add(0, serverAddress(ip.Family), withPrefix(ue.address, ip.Destination))
		}
		// If several recorded UEs have this address, prefer the UE whose rules lead to the recorded tunnel.
		slices.SortStableFunc(
			candidates,
			func(a, b modelPacket) int { return p.tunnelMismatch(a, recorded) - p.tunnelMismatch(b, recorded) },
		)
	}
	if teid := p.addresses.teids[recorded.tunnel]; teid != 0 && p.addresses.gateways[recorded.tunnel.address] {
		for _, ue := range p.addresses.ues[prefixOf(ip.Source)] {
			add(teid, withPrefix(ue.address, ip.Source), remote(ip.Destination))
		}
		for _, ue := range receivers {
			add(teid, remote(ip.Source), withPrefix(ue.address, ip.Destination))
		}
		add(teid, remote(ip.Source), remote(ip.Destination))
	}
	return candidates
}

// tunnelMismatch is a sort key: 0 if the model sends pkt into the tunnel of the recorded packet, and otherwise 1.
func (p *pfcpReplay) tunnelMismatch(pkt modelPacket, recorded *userPacket) int {
	if p.model.trace(pkt).teid == p.addresses.teids[recorded.tunnel] {
		return 0
	}
	return 1
}

// probePDRs sends a test packet for each PDR of a session, since a capture may have few packets or
// none. It skips PDRs with SDF filters, and PDRs for packets from the SMF.
func (p *pfcpReplay) probePDRs(s *modelSession) {
	const size = 100
	addresses := p.model.ueAddresses(s)
	for _, pdr := range s.pdrsByPrecedence() {
		if len(pdr[ie.SDFFilter]) > 0 || pdr.sourceInterface() == ie.SrcInterfaceCPFunction {
			continue
		}
		for _, ue := range addresses {
			content := probe{sequence: uint64(p.Probes), size: size}
			if pdr.uplink() {
				content.direction = gtpu.Uplink
			}
			pkt := modelPacket{
				packet: content.put(make([]byte, size), &ueProfile{ue: ue, uePort: serverPort}, sentTTL),
				teid:   pdr.tunnel().TEID,
			}
			if pkt.teid != 0 {
				pkt.qfi = pdr.qfi()
			}
			message := make([]byte, gtpu.GPDUHeaderSize(pkt.qfi)+size)
			gtpu.PutGPDU(message, pkt.teid, pkt.qfi, content.direction)
			if isIP := pkt.ip.Parse(pkt.packet); !isIP {
				continue
			}
			if sent := p.send(pkt, baseStationAddress(inet.V4), message[:len(message)-size]); sent {
				p.Probes++
			}
		}
	}
}

// send sends a packet to the cluster, and expects the outcome that the model predicts. If the rules would
// drop the packet, it sends nothing and reports false. Only a tunnelled packet uses baseStation and header.
func (p *pfcpReplay) send(pkt modelPacket, baseStation inet.Addr, header []byte) bool {
	predicted := p.model.trace(pkt)
	switch {
	case predicted.dropped():
		return false
	case pkt.teid == 0:
		p.checker.endpoint.sendDownlink(pkt.ip.Family, pkt.packet)
	default:
		p.checker.sendInTunnel(baseStation, pkt.teid, header, pkt.packet)
	}
	if predicted.bufferedBy != nil {
		p.Buffered++
	}
	p.expectOutcome(predicted)
	p.checker.endpoint.flush()
	p.checker.awaitAtMost(maxInFlight / 4)
	return true
}

// expectOutcome tells the checker of a packet that should leave the gateway. It remembers a packet
// that should be buffered, and waits for the Downlink Data Report if one is due.
func (p *pfcpReplay) expectOutcome(predicted outcome) {
	if predicted.leaves {
		p.checker.expect(predicted.expectedPacket(), predicted.egress)
	}
	s := predicted.bufferedBy
	if s == nil {
		return
	}
	s.buffered = append(s.buffered, predicted.modelPacket)
	if !predicted.notifies || s.paged {
		return
	}
	s.paged = true
	reported := p.checker.await(reportTimeout, func() bool {
		_, came := s.smf.reported.Load(s.seid)
		return came
	})
	if reported {
		s.smf.reported.Delete(s.seid) // the next buffering needs a report of its own
		p.Pages++
	} else {
		p.fail("no Downlink Data Report came for a packet that was to be buffered")
	}
}
