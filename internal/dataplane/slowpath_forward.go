package dataplane

import (
	"math/bits"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// minIPv6MTU is the least MTU that a too-big may name (RFC 8200).
const minIPv6MTU = 1280

// verdict is what a packet's session says of it, by its entry or by a rule.
type verdict struct {
	*session.Entry
	meter *meter
	// These are nil for a session without a program.
	program *program
	rule    *session.Rule
}

// owns reports whether the session may send from an address.
func (v verdict) owns(a inet.Addr) bool {
	if v.rule == nil {
		return v.Allows(a)
	}
	return v.program.Owns(v.rule, a)
}

// carryOut is the general way for a packet that the FIB knows.
func (w *Worker) carryOut(it *item, entry *session.Entry, hash keyhash.Hash) {
	switch v := (verdict{Entry: entry, meter: w.tables.ledger.meter(entry.Direction, entry.Meter)}); {
	case entry.Action == session.PassOn:
		w.passOn(it, entry.Slot, hash)
	case !w.fromService(it):
	case entry.HasProgram:
		w.classify(it, entry.Meter, hash)
	case entry.Action == session.ToAccess:
		w.downlink(it, v)
	default:
		w.uplink(it, v)
	}
}

// downlink puts a packet from the core into its subscriber's tunnel.
func (w *Worker) downlink(it *item, v verdict) {
	it.parseIP()
	ip, inner, fits := &it.ip, it.packet.Bytes(), w.netifs[port.Access].config.MTU-int(v.Overhead)
	switch {
	case !ip.Source.Routable():
		w.drop(it.packet, link.DropMartian)
	case ip.TTL <= 1:
		w.bounce(it, inet.TimeExceeded, 0)
	case len(inner) > fits && w.cluster.refuseOversize && len(inner) > minIPv6MTU && !ip.MayFragment(inner):
		w.bounce(it, inet.TooBig, max(fits, minIPv6MTU))
	case w.cluster.gtpu[v.Peer.Family()].IsZero():
		w.drop(it.packet, link.DropNoRoute)
	case w.account(it, v, len(inner)):
		w.takeHop(it, v)
		gtpu.PutGPDU(it.packet.Prepend(gtpu.GPDUHeaderSize(v.QFI)), v.TEID, v.QFI, gtpu.Downlink)
		w.sendTunnel(it.packet, v.Peer, inet.DefaultTTL)
	}
}

// uplink takes a subscriber's packet out of its tunnel and sends it to the core.
func (w *Worker) uplink(it *item, v verdict) {
	it.packet.Resize(int(it.innerEnd))
	it.packet.Strip(int(it.innerStart))
	core, ip := w.cluster.instance(it.instance), &it.ip
	switch {
	case it.endMarker:
		w.drop(it.packet, link.DropUnsupported)
	case !it.parseIP():
		w.drop(it.packet, link.DropMalformed)
	case v.rule == nil && !v.Allows(ip.Source):
		w.drop(it.packet, link.DropSpoofed)
	case !ip.Destination.Routable() || ip.SourceRouted:
		w.drop(it.packet, link.DropMartian)
	case w.cluster.protected.contains(ip.Destination):
		w.drop(it.packet, link.DropProtected)
	case core == nil:
		w.drop(it.packet, link.DropNoRoute)
	case ip.TTL <= 1:
		w.bounce(it, inet.TimeExceeded, 0)
	case it.packet.Len() > core.config.MTU && !ip.MayFragment(it.packet.Bytes()):
		w.bounce(it, inet.TooBig, core.config.MTU)
	case w.account(it, v, it.packet.Len()) && w.toService(it, &v): // so the policer paces new connections too
		w.takeHop(it, v)
		w.route(core, it.packet, ip.Destination)
	}
}

// relay moves a message from one tunnel to another. Its header goes along, with
// the sequence numbers of a handover, unless the rule gives it another container.
func (w *Worker) relay(it *item, v verdict) {
	it.parseIP()
	if it.endMarker {
		w.counters.Events[link.EventEndMarkerSent]++
	} else if !w.account(it, v, int(it.innerEnd-it.innerStart)) {
		return
	}
	it.packet.Resize(int(it.innerEnd))
	if it.endMarker || v.QFI == 0 && !v.rule.ToControl {
		it.packet.Strip(int(it.ip.HeaderLength) + inet.UDPHeaderSize)
		gtpu.SetTEID(it.packet.Bytes(), v.TEID)
	} else {
		it.packet.Strip(int(it.innerStart))
		gtpu.PutGPDU(it.packet.Prepend(gtpu.GPDUHeaderSize(v.QFI)), v.TEID, v.QFI, v.rule.Container)
	}
	w.sendTunnel(it.packet, v.Peer, it.ip.TTL)
}

// account polices and counts a subscriber's packet. It reports false if it dropped it.
func (w *Worker) account(it *item, v verdict, size int) bool {
	switch {
	case v.rule != nil && v.program.overQuota(v.rule):
		w.drop(it.packet, link.DropOverQuota)
		return false
	case v.rule != nil && !w.chargeRule(v, size), v.rule == nil && !w.charge(v.meter, v.Entry, size):
		w.drop(it.packet, link.DropPoliced)
		return false
	}
	w.counters.Forwarded[v.Direction&1][it.hops]++
	return true
}

// takeHop is what a router does to a packet, which here includes clamping TCP to what fits the tunnel.
func (w *Worker) takeHop(it *item, v verdict) {
	ip, packet := &it.ip, it.packet.Bytes()
	ip.DecrementTTL(packet)
	if ip.Protocol == inet.ProtocolTCP && ip.Fragment == inet.Whole && inet.IsSYN(ip.Payload(packet)) {
		mtu := min(w.netifs[port.Access].config.MTU-int(v.Overhead), w.netifs[port.Core].config.MTU)
		inet.ClampMSS(ip.Payload(packet), uint16(mtu-ip.Family.HeaderSize()-inet.TCPHeaderSize))
	}
}

// passOn follows a session that has just moved.
func (w *Worker) passOn(it *item, slot uint8, hash keyhash.Hash) {
	header := it.crossing(slot)
	if it.wasHeld { // handed back by a new node whose GPT had not changed yet
		header.Kind, header.Hops = interconnect.HeldDownlink+it.direction, interconnect.MaxHops
	} else if it.hops == interconnect.MaxHops {
		w.drop(it.packet, link.DropHopLimit)
		return
	}
	w.cross(it.packet, w.view.Steer[slot], header, hash.Lo)
}

// reject takes a packet whose key the FIB does not know. Only the node that would
// have its session, or one whose filter is sure, may conclude that there is none,
// and tell the base station.
func (w *Worker) reject(it *item, hash keyhash.Hash) {
	slot, handler := w.handlerOf(hash)
	switch isOurs := handler == w.cluster.Self; {
	case it.direction == interconnect.Downlink && (isOurs || it.hops > 0) && w.followRoute(it):
	case !isOurs:
		w.drop(it.packet, link.DropMisrouted)
	default:
		if it.direction == interconnect.Uplink && it.teid != 0 && !it.endMarker && w.view.Uses.Has(w.cluster.Self) {
			it.parseIP()
			w.indicateError(it)
		}
		if slot == gpt.Absent && it.hops == 0 {
			w.counters.Events[link.EventFiltered]++
		}
		w.drop(it.packet, link.DropUnknownSession)
	}
}

// followRoute consumes a packet for a network behind a subscriber. Every node has
// the sessions with routes, and looks only once the address has missed: other
// packets pay nothing, and no route can take a subscriber's own.
func (w *Worker) followRoute(it *item) bool {
	it.parseIP()
	for lengths := w.tables.routeLengths[it.ip.Family].Load(); lengths != 0; {
		length := bits.Len64(lengths) - 1
		lengths &^= 1 << length
		hash := w.tables.hasher.Sum(session.InInstance(session.RouteKey(it.ip.Destination, uint8(length)), it.instance))
		entry, found := w.tables.fib.Lookup(hash)
		if !found {
			continue
		}
		if slot, handler := w.handlerOf(hash); handler != w.cluster.Self && it.hops < interconnect.MaxHops {
			w.passOn(it, uint8(slot), hash)
		} else if w.fromService(it) {
			w.classify(it, entry.Meter, hash)
		}
		return true
	}
	return false
}

func (w *Worker) copyToPeers(content []byte, header *interconnect.Header, flowHash uint64) {
	for peer := range (w.cluster.Members &^ failover.SetOf(w.cluster.Self)).All() {
		if spare, ok := w.clone(content); ok {
			w.cross(spare, peer, header, flowHash)
		}
	}
}

// cross sends an IP packet, or a message of its own, to another node.
func (w *Worker) cross(packet port.Packet, to failover.Node, header *interconnect.Header, flowHash uint64) {
	if to >= failover.MaxNodes || w.cluster.members[to].nextHop == nil {
		w.drop(packet, link.DropNoHandler)
		return
	}
	out, peer, length := &w.exits[port.Interconnect], &w.cluster.members[to], packet.Len()+interconnect.Overhead
	if length > out.link.config.MTU {
		w.drop(packet, link.DropTooBig)
		return
	}
	if header.Kind.HasPacket() {
		w.counters.Crossed[to]++
	}
	header.Cluster, header.Sender = w.cluster.id, w.cluster.Self
	packet = packet.Extended(interconnect.Overhead)
	headers := (*[interconnect.Overhead]byte)(packet.Bytes())
	(*inet.PlainIPv4)(headers[:]).Put(out.link.address[inet.V4].Uint32(), peer.interconnect().Uint32(), inet.ProtocolUDP, length, 0)
	inet.UDP(headers[ipSize:]).Put(interconnect.SourcePort(flowHash), interconnect.Port, length-ipSize)
	header.Put(headers[ipSize+udpSize:])
	if mac := inet.MAC(peer.nextHop.mac.Load()); mac == 0 {
		w.awaitNeighbour(out.link, packet, peer.nextHop, inet.EtherTypeIPv4)
	} else if out.add(out.address(packet.Extended(out.headerSize), mac)) {
		w.flush(out)
	}
}
