package sim

import (
	"bytes"
	"hash/maphash"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// sightings tell a packet that a capture shows on several links from one that was sent twice.
type sightings struct {
	seed maphash.Seed
	seen map[sighting]int
	sent map[identity]int
	// tunnelled is how often a packet was seen in one tunnel, at most.
	tunnelled map[identity]int
}

type identity struct {
	path
	payload uint64
}

type sighting struct {
	identity
	link path
}

func newSightings() sightings {
	return sightings{maphash.MakeSeed(), map[sighting]int{}, map[identity]int{}, map[identity]int{}}
}

// note returns a packet's identity, and whether it has been seen more often than sent.
func (s *sightings) note(p *userPacket) (id identity, fresh bool) {
	id = identity{path{p.ip.Source, p.ip.Destination}, maphash.Bytes(s.seed, p.ip.Payload(p.packet()))}
	here := sighting{id, path{p.sender, p.tunnel.endpoint}}
	if s.seen[here]++; !p.sender.IsZero() {
		s.tunnelled[id] = max(s.tunnelled[id], s.seen[here])
	}
	return id, s.seen[here] > s.sent[id]
}

// count returns how many packets were sent, and how many were in a tunnel but were not.
func (s *sightings) count() (sent, unsent int) {
	for _, times := range s.sent {
		sent += times
	}
	for id, times := range s.tunnelled {
		unsent += max(times-s.sent[id], 0)
	}
	return sent, unsent
}

// playPacket sends a packet where the capture first shows it, by the way that it came in.
func (p *player) playPacket(recorded *userPacket) {
	id, fresh := p.sighted.note(recorded)
	if !fresh {
		return
	}
	for _, t := range p.waysIn(recorded) {
		station := inet.AddrFrom(lab.SimRAN[2*recorded.tunnel.endpoint.Family()])
		if p.send(t, station, recorded.message[:recorded.header.Size]) {
			p.sighted.sent[id]++
			return
		}
	}
}

// waysIn lists what a recorded packet may be in the lab, the likeliest first.
func (p *player) waysIn(recorded *userPacket) (ways []transit) {
	ip := &recorded.ip
	add := func(teid uint32, source, destination inet.Addr) {
		t := transit{packet: bytes.Clone(recorded.packet()), teid: teid}
		if source != ip.Source || destination != ip.Destination {
			t.packet = readdress(recorded, source, destination)
		}
		if teid != 0 {
			t.qfi = recorded.header.QFI
		}
		if t.ip.Parse(t.packet) {
			ways = append(ways, t)
		}
	}
	// An address that no router forwards is safe to keep, and a rule may look for it.
	remote := func(a inet.Addr) inet.Addr {
		if a.Routable() {
			return serverAddress(ip.Family)
		}
		return a
	}
	receivers := p.atlas.subscribers[prefixOf(ip.Destination)]
	// Few captures have the core network, so what a gateway sent shows what it got from there.
	if (recorded.sender.IsZero() || p.atlas.gateways[recorded.sender]) && ip.Source.Routable() {
		for _, ue := range receivers {
			add(0, serverAddress(ip.Family), within(ue.address, ip.Destination))
		}
		// Of several gateways' subscribers, it is the one whose packets go where this one went.
		slices.SortStableFunc(ways, func(a, b transit) int { return p.misfit(a, recorded) - p.misfit(b, recorded) })
	}
	if teid := p.atlas.teids[recorded.tunnel]; teid != 0 && p.atlas.gateways[recorded.tunnel.endpoint] {
		for _, ue := range p.atlas.subscribers[prefixOf(ip.Source)] {
			add(teid, within(ue.address, ip.Source), remote(ip.Destination))
		}
		for _, ue := range receivers {
			add(teid, remote(ip.Source), within(ue.address, ip.Destination))
		}
		add(teid, remote(ip.Source), remote(ip.Destination))
	}
	return ways
}

func (p *player) misfit(t transit, recorded *userPacket) int {
	if p.model.trace(t).teid == p.atlas.teids[recorded.tunnel] {
		return 0
	}
	return 1
}

// probe tries each of a session's plain PDRs, since a capture may have few packets or none.
func (p *player) probe(s *ruleSet) {
	const size = 100
	addresses := p.model.subscriberOf(s)
	for _, pdr := range s.ranked() {
		if len(pdr[ie.SDFFilter]) > 0 || pdr.source() == ie.SrcInterfaceCPFunction {
			continue
		}
		for _, ue := range addresses {
			content := probe{sequence: uint64(p.Probes), size: size}
			if pdr.uplink() {
				content.direction = gtpu.Uplink
			}
			t := transit{packet: content.put(make([]byte, size), &profile{ue: ue, uePort: serverPort}, sentTTL), teid: pdr.tunnel().TEID}
			if t.teid != 0 {
				t.qfi = pdr.qfi()
			}
			message := make([]byte, gtpu.GPDUHeaderSize(t.qfi)+size)
			gtpu.PutGPDU(message, t.teid, t.qfi, content.direction)
			if t.ip.Parse(t.packet) && p.send(t, inet.AddrFrom(lab.SimRAN[0]), message[:len(message)-size]) {
				p.Probes++
			}
		}
	}
}

// send sends a packet unless the rules would drop it. A tunnel's needs a station and a header.
func (p *player) send(t transit, station inet.Addr, header []byte) bool {
	f := p.model.trace(t)
	switch {
	case f.dropped():
		return false
	case t.teid == 0:
		p.wire.endpoint.sendDownlink(t.ip.Family, t.packet)
	default:
		p.wire.sendInTunnel(station, t.teid, header, t.packet)
	}
	if f.heldBy != nil {
		p.Buffered++
	}
	p.await(f)
	p.wire.endpoint.flush()
	p.wire.awaitAtMost(window / 4)
	return true
}

// await looks out for a packet that leaves, or for the report of one that is held.
func (p *player) await(f fate) {
	if f.leaves {
		p.wire.expect(f.arriving(), f.outlet)
	}
	s := f.heldBy
	if s == nil {
		return
	}
	if s.held = append(s.held, f.transit); !f.pages || s.paged {
		return
	}
	s.paged = true
	if p.wire.await(reportPatience, func() bool { return s.peer.paged.CompareAndDelete(s.seid, true) }) {
		p.Pages++
	} else {
		p.fail("no Downlink Data Report came for a packet that was to be buffered")
	}
}
