package dataplane

import (
	"unsafe"

	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gpt"
	"github.com/bricks/bricks/interconnect"
	"github.com/bricks/bricks/internal/dataplane/balancer"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/session"
	"github.com/bricks/bricks/keyhash"
)

// burstSize is the most packets that go through the pipeline's stages together.
// Each stage waits once for its last cache miss, so a larger burst costs less for each packet.
const burstSize = 256

// This fails to compile unless the balancer can take a whole burst.
const _ = uint(balancer.BurstSize - burstSize)

// burst holds UEs' packets between the stages of the pipeline, with one array for each stage's results.
type burst struct {
	count uint

	// These are in the order of arrival. A packet's key is its TEID or its UE's address. The global partition table
	// maps the key's hash to a slot, a group of sessions that one node handles.
	packets [burstSize]packetState
	keys    [burstSize]keyhash.Key
	hashes  [burstSize]keyhash.Hash // after steering, in the order of local
	slots   [burstSize]gpt.Value

	// Steering divides the packets into two lists of indexes into packets.
	remote [burstSize]uint8 // the packets that other nodes handle
	local  [burstSize]uint8 // the packets that this node handles

	// These are in the order of local.
	entries [burstSize]session.Entry
	found   [burstSize]bool           // whether the FIB has the key
	meters  [burstSize]unsafe.Pointer // each is a *tables.Meter, in the form that package prefetch takes
}

// push adds the next element of packets to the burst, and returns it. The caller fills it before or afterwards.
func (b *burst) push(key keyhash.Key) *packetState {
	i := b.count % burstSize
	b.keys[i] = key
	b.count++
	return &b.packets[i]
}

// partition fills local and remote by which node handles each packet's slot, and returns the length of local.
// It writes each index to both lists, since a branch would be mispredicted for every other packet.
func (b *burst) partition(count int, handlers *[failover.MaxSlots]failover.Node, self failover.Node) (local int) {
	for i, slot := range b.slots[:count] {
		b.local[uint8(local)], b.remote[uint8(i-local)] = uint8(i), uint8(i)
		handler := handlers[uint8(slot)]
		if slot == gpt.Absent { // no node has the key, so this node will drop the packet
			handler = self
		}
		if handler == self {
			local++
		}
	}
	return local
}

// allLocal is burst.local for a burst in which this node handles every packet.
var allLocal = func() (indexes [burstSize]uint8) {
	for i := range indexes {
		indexes[i] = uint8(i)
	}
	return indexes
}()

// packetState is one packet in the pipeline, with what parsing has found out about it.
type packetState struct {
	// data is the packet as it reached the cluster, from its outer IP header on.
	data port.Packet
	arrival
	// For a packet in a GTP-U tunnel, these give the position of the UE's packet in data, and the tunnel's TEID.
	innerStart, innerEnd uint16
	teid                 uint32
	// ip is the IP header at the start of data. It is valid only after parseIP, which the fast path does not call.
	ip inet.IP
}

// arrival says how a packet reached this node.
type arrival struct {
	direction interconnect.Kind // Uplink for any packet in a GTP-U tunnel, and otherwise Downlink
	hops      uint8             // how often the packet has crossed the interconnect
	qfi       uint8             // from the PDU session container, or 0
	endMarker bool              // the packet is a GTP-U End Marker
	// handedOver says that the session's previous node had buffered the packet, and has told the SMF of it.
	handedOver bool
	// skipRetry keeps the packet out of Worker.unmatched: it has waited once already for its connection to a service to
	// be announced, or this node made it.
	skipRetry bool
	instance  uint16 // the VLAN of the packet's network instance, or 0 for the default instance
}

// parseIP fills pkt.ip, and cuts off the frame's padding. It reports false if the packet is malformed.
func (pkt *packetState) parseIP() bool {
	if ok := pkt.ip.Parse(pkt.data.Bytes()); !ok {
		return false
	}
	pkt.data.Resize(int(pkt.ip.Length))
	return true
}

// inner returns the UE's packet within content, which is the bytes of pkt.data or a copy of them.
func (pkt *packetState) inner(content []byte) []byte {
	if pkt.direction == interconnect.Uplink {
		return content[pkt.innerStart:pkt.innerEnd]
	}
	return content
}

// interconnectHeader returns the header with which the packet goes on to the handler of a slot.
func (a *arrival) interconnectHeader(slot uint8) *interconnect.Header {
	return &interconnect.Header{Kind: a.direction, Hops: a.hops + 1, Slot: slot, Instance: a.instance}
}
