package dataplane

import (
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/port"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// minIPv6MTU is the least MTU that a too-big may name (RFC 8200).
const minIPv6MTU = 1280

// downlink puts a packet from the core into its subscriber's tunnel.
func (w *Worker) downlink(it *item, entry *session.Entry, m *meter) {
	it.parseIP()
	access, ip, inner := w.links[Access], &it.ip, it.packet.Bytes()
	fits, source := access.config.MTU-int(entry.Overhead), w.cluster.gtpu[entry.Peer.Family()]
	switch {
	case !ip.Source.Routable():
		w.drop(it.packet, DropMartian)
	case ip.TTL <= 1:
		w.bounce(it, inet.TimeExceeded, 0)
	case len(inner) > fits && w.cluster.refuseOversize && len(inner) > minIPv6MTU && !ip.MayFragment(inner):
		w.bounce(it, inet.TooBig, max(fits, minIPv6MTU))
	case source.IsZero():
		w.drop(it.packet, DropNoRoute)
	case w.account(it, entry, m):
		gtpu.PutGPDU(it.packet.Prepend(gtpu.GPDUHeaderSize(entry.QFI)), entry.TEID, entry.QFI, gtpu.Downlink)
		w.sendUDP(access, it.packet, source, entry.Peer, gtpu.Port, gtpu.Port)
	}
}

// uplink takes a subscriber's packet out of its tunnel and sends it to the core.
func (w *Worker) uplink(it *item, entry *session.Entry, m *meter) {
	it.packet.Resize(int(it.innerEnd))
	it.packet.Strip(int(it.innerStart))
	core, ip := w.links[Core], &it.ip
	switch {
	case !it.parseIP():
		w.drop(it.packet, DropMalformed)
	case !entry.Allows(ip.Source):
		w.drop(it.packet, DropSpoofed)
	case !ip.Destination.Routable() || ip.SourceRouted:
		w.drop(it.packet, DropMartian)
	case w.cluster.protected.contains(ip.Destination):
		w.drop(it.packet, DropProtected)
	case ip.TTL <= 1:
		w.bounce(it, inet.TimeExceeded, 0)
	case it.packet.Len() > core.config.MTU && !ip.MayFragment(it.packet.Bytes()):
		w.bounce(it, inet.TooBig, core.config.MTU)
	case w.account(it, entry, m):
		w.route(core, it.packet, ip.Destination)
	}
}

// account is what both directions do to a subscriber's packet: police, count,
// take a hop, and clamp TCP to what fits the tunnel. It reports false if the
// policer dropped the packet.
func (w *Worker) account(it *item, entry *session.Entry, m *meter) bool {
	ip, packet := &it.ip, it.packet.Bytes()
	if !w.charge(m, entry, len(packet)) {
		w.drop(it.packet, DropPoliced)
		return false
	}
	w.counters.Forwarded[it.direction&1][it.hops]++
	ip.DecrementTTL(packet)
	if ip.Protocol == inet.ProtocolTCP && ip.Fragment == inet.Whole && inet.IsSYN(ip.Payload(packet)) {
		mtu := min(w.links[Access].config.MTU-int(entry.Overhead), w.links[Core].config.MTU)
		inet.ClampMSS(ip.Payload(packet), uint16(mtu-ip.Family.HeaderSize()-inet.TCPHeaderSize))
	}
	return true
}

// passOn follows a session that has just moved.
func (w *Worker) passOn(it *item, slot uint8, hash keyhash.Hash) {
	if it.hops == interconnect.MaxHops {
		w.drop(it.packet, DropHopLimit)
		return
	}
	w.cross(it.packet, w.view.Steer[slot], interconnect.Header{Kind: it.direction, Hops: it.hops + 1, Slot: slot}, hash.Lo)
}

// reject drops a packet that the FIB does not know. Only the node that would
// have its session may conclude that there is none, and tell the base station.
func (w *Worker) reject(it *item, hash keyhash.Hash) {
	if w.view.Steer[uint8(w.tables.gpt.Lookup(hash))] != w.cluster.Self {
		w.drop(it.packet, DropMisrouted)
		return
	}
	if it.direction == interconnect.Uplink && it.teid != 0 && w.view.Uses.Has(w.cluster.Self) {
		it.parseIP()
		w.indicateError(it)
	}
	w.drop(it.packet, DropUnknownSession)
}

// cross sends an IP packet, or a heartbeat, to another node.
func (w *Worker) cross(packet port.Packet, to failover.Node, header interconnect.Header, flowHash uint64) {
	if to >= failover.MaxNodes || w.cluster.members[to].nextHop == nil {
		w.drop(packet, DropNoHandler)
		return
	}
	l, peer := w.links[Interconnect], &w.cluster.members[to]
	if packet.Len()+interconnect.Overhead > l.config.MTU {
		w.drop(packet, DropTooBig)
		return
	}
	header.Cluster, header.Sender = w.cluster.id, w.cluster.Self
	packet = packet.Extended(interconnect.Overhead)
	frame := packet.Bytes()
	(*inet.PlainIPv4)(frame).Put(l.address[inet.V4].Uint32(), peer.interconnect().Uint32(), inet.ProtocolUDP, len(frame), 0)
	header.Put(inet.PutUDP(frame[inet.IPv4HeaderSize:], interconnect.SourcePort(flowHash), interconnect.Port).Payload())
	w.sendVia(l, packet, peer.nextHop, inet.EtherTypeIPv4)
}
