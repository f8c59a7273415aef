package dataplane

import (
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/dataplane/link"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/tables"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// This file is the slow path's forwarding, which takes any packet whose key is in the FIB.
// Unless it says otherwise, each method consumes its packet: it sends or drops it.

// minIPv6MTU is the least MTU that an ICMP too-big error may name (RFC 8200 section 5).
const minIPv6MTU = 1280

// verdict says how to forward and count one packet.
// It comes from the packet's FIB entry, or from the PDR that it matched.
type verdict struct {
	*session.Entry
	meter *tables.Meter // the session's policer and counters for the packet's direction
	// program is the session's compiled PDRs, and rule is the PDR that matched. Both are nil for a session that was
	// made through the API, whose FIB entries decide every packet.
	program *tables.Program
	rule    *session.Rule
}

// ownsAddress reports whether the packet's session may send from an address.
func (v verdict) ownsAddress(address inet.Addr) bool {
	if v.rule == nil {
		return v.Allows(address)
	}
	return v.program.Owns(v.rule, address)
}

// slowForward forwards a packet by its FIB entry. The hash is that of the packet's key.
func (w *Worker) slowForward(pkt *packetState, entry *session.Entry, hash keyhash.Hash) {
	v := verdict{Entry: entry, meter: w.tables.Meter(entry.Direction, entry.Meter)}
	if entry.Action == session.PassOn {
		w.passOn(pkt, entry.Slot, hash)
		return
	}
	if ok := w.translateFromBackend(pkt); !ok {
		return
	}
	switch {
	case entry.HasProgram:
		w.classify(pkt, entry.Meter, hash)
	case entry.Action == session.ToAccess:
		w.encapsulate(pkt, v)
	default:
		w.decapsulate(pkt, v)
	}
}

// encapsulate puts a packet from the core side (N6, SGi) into its UE's GTP-U tunnel.
func (w *Worker) encapsulate(pkt *packetState, v verdict) {
	pkt.parseIP()
	ip, inner, tunnelMTU := &pkt.ip, pkt.data.Bytes(), w.netifs[port.Access].config.MTU-int(v.Overhead)
	switch {
	case !ip.Source.Routable():
		w.drop(pkt.data, link.DropMartian)
	case ip.TTL <= 1:
		w.dropWithICMPError(pkt, inet.TimeExceeded, 0)
	case len(inner) > tunnelMTU && w.cluster.refuseOversize && len(inner) > minIPv6MTU && !ip.MayFragment(inner):
		w.dropWithICMPError(pkt, inet.TooBig, max(tunnelMTU, minIPv6MTU))
	case w.cluster.gtpu[v.Peer.Family()].IsZero():
		w.drop(pkt.data, link.DropNoRoute)
	default:
		if passed := w.policeAndCount(pkt, v, len(inner)); !passed {
			return
		}
		w.decrementTTLAndClampMSS(pkt, v)
		gtpu.PutGPDU(pkt.data.Prepend(gtpu.GPDUHeaderSize(v.QFI)), v.TEID, v.QFI, gtpu.Downlink)
		w.sendGTPU(pkt.data, v.Peer, inet.DefaultTTL)
	}
}

// decapsulate takes a UE's packet out of its GTP-U tunnel, and routes it on the core link (N6, SGi).
func (w *Worker) decapsulate(pkt *packetState, v verdict) {
	pkt.data.Resize(int(pkt.innerEnd))
	pkt.data.Strip(int(pkt.innerStart))
	valid := pkt.parseIP()
	core, ip := w.cluster.coreNetif(pkt.instance), &pkt.ip
	switch {
	case pkt.endMarker:
		w.drop(pkt.data, link.DropUnsupported)
	case !valid:
		w.drop(pkt.data, link.DropMalformed)
	case v.rule == nil && !v.Allows(ip.Source): // matching a PDR has checked the source already
		w.drop(pkt.data, link.DropSpoofed)
	case !ip.Destination.Routable() || ip.SourceRouted:
		w.drop(pkt.data, link.DropMartian)
	case w.cluster.protected.contains(ip.Destination):
		w.drop(pkt.data, link.DropProtected)
	case core == nil:
		w.drop(pkt.data, link.DropNoRoute)
	case ip.TTL <= 1:
		w.dropWithICMPError(pkt, inet.TimeExceeded, 0)
	case pkt.data.Len() > core.config.MTU && !ip.MayFragment(pkt.data.Bytes()):
		w.dropWithICMPError(pkt, inet.TooBig, core.config.MTU)
	default:
		// Policing comes first, so that it also limits the rate of new connections to services.
		if passed := w.policeAndCount(pkt, v, pkt.data.Len()); !passed {
			return
		}
		if ok := w.translateToBackend(pkt, &v); !ok {
			return
		}
		w.decrementTTLAndClampMSS(pkt, v)
		w.route(core, pkt.data, ip.Destination)
	}
}

// relay moves a G-PDU or an End Marker from one GTP-U tunnel into another, as an SGW or an I-UPF (N9) does. The GTP-U
// header goes along, with the sequence numbers of a handover, unless the rule sets a QFI or sends to the SMF.
func (w *Worker) relay(pkt *packetState, v verdict) {
	pkt.parseIP()
	if pkt.endMarker {
		w.counters.Events[link.EventEndMarkerSent]++
	} else if passed := w.policeAndCount(pkt, v, int(pkt.innerEnd-pkt.innerStart)); !passed {
		return
	}
	pkt.data.Resize(int(pkt.innerEnd))
	if pkt.endMarker || v.QFI == 0 && !v.rule.ToControl {
		pkt.data.Strip(int(pkt.ip.HeaderLength) + inet.UDPHeaderSize)
		gtpu.SetTEID(pkt.data.Bytes(), v.TEID)
	} else {
		pkt.data.Strip(int(pkt.innerStart))
		gtpu.PutGPDU(pkt.data.Prepend(gtpu.GPDUHeaderSize(v.QFI)), v.TEID, v.QFI, v.rule.Container)
	}
	w.sendGTPU(pkt.data, v.Peer, pkt.ip.TTL)
}

// decrementTTLAndClampMSS changes a UE's packet as a router must, and does not consume it.
// It lowers the MSS of a TCP SYN to what fits both the tunnel and the core link.
func (w *Worker) decrementTTLAndClampMSS(pkt *packetState, v verdict) {
	ip, packet := &pkt.ip, pkt.data.Bytes()
	ip.DecrementTTL(packet)
	if ip.Protocol == inet.ProtocolTCP && ip.Fragment == inet.Whole && inet.IsSYN(ip.Payload(packet)) {
		mtu := min(w.netifs[port.Access].config.MTU-int(v.Overhead), w.netifs[port.Core].config.MTU)
		inet.ClampMSS(ip.Payload(packet), uint16(mtu-ip.Family.HeaderSize()-inet.TCPHeaderSize))
	}
}
