package sim

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/bricks/bricks/api"
	"github.com/bricks/bricks/failover"
	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/internal/testbed/lab"
)

// MaxSessions is how many subscribers the lab's pool holds, with room for its users'.
const MaxSessions = 4_000_000

// The simulator's subscribers count down from near the top of the pools, out of people's way.
func subscriberAddress(family inet.Family, index int) inet.Addr {
	index += 1 << 16 // the very top is for the addresses that the cluster hands out
	first := inet.AddrFrom(lab.Subscribers[family].Addr())
	if family == inet.V4 {
		return inet.Addr4(first.Uint32() + 1<<22 - 2 - uint32(index))
	}
	return inet.Addr{Hi: first.Hi + 1<<24 - 1 - uint64(index), Lo: 1}
}

var servers = [2]inet.Addr{inet.AddrFrom(lab.SimServers[inet.V4]), inet.AddrFrom(lab.SimServers[inet.V6])}

func serverAddress(family inet.Family) inet.Addr { return servers[family] }

// subscriber is one session of a Load.
type subscriber struct {
	who profile
	grant
	placedOn failover.NodeSet // the numbers of the nodes that its sessions were placed on
	paused   bool

	// By gtpu.Direction. Packets are counted for one Traffic, and bytes for the whole Load.
	sent, delivered           [2]uint32
	sentBytes, deliveredBytes [2]uint64
}

// grant is what the gateway gave a subscriber.
type grant struct {
	id         string // through the API
	seid       uint64 // over PFCP
	gateway    inet.Addr
	uplinkTEID uint32
	generation uint8 // counts the session's replacements by churn
	node       uint8 // 0 if unknown
}

func (s *subscriber) take(g grant) { s.grant, s.placedOn = g, s.placedOn|1<<g.node }

// profile is what follows from a subscriber's index.
type profile struct {
	ue        inet.Addr
	dualStack bool
	ran       inet.Addr
	qfi       uint8
	uePort    uint16
}

const serverPort = 9000

// profileOf gives IPv6 to three in eight subscribers of a mixed population: inside
// the tunnel, outside it, or beside IPv4.
func profileOf(index int, family string) profile {
	inner, ran := inet.V4, index/2%2
	if family == "ipv6" || family == "mixed" && index%8 == 1 {
		inner = inet.V6
	}
	if family == "ipv6" || family == "mixed" && index%8 == 2 {
		ran = 2
	}
	return profile{
		ue: subscriberAddress(inner, index), dualStack: family == "mixed" && index%8 == 3,
		ran: inet.AddrFrom(lab.SimRAN[ran]), qfi: uint8(index % 3 * 4), uePort: uint16(20000 + index%40000),
	}
}

// The downlink TEID names both the subscriber and the generation.
func downlinkTEID(index int, generation uint8) uint32 { return uint32(index+1)<<8 | uint32(generation) }

func indexOf(downlinkTEID uint32) int { return int(downlinkTEID>>8) - 1 }

func (p profile) session(index int, generation uint8, withFlow bool) *api.Session {
	s := &api.Session{Ue: []string{p.ue.String()}, Ran: p.ran.String(), DownlinkTeid: downlinkTEID(index, generation), Qfi: uint32(p.qfi)}
	if p.dualStack {
		s.Ue = append(s.Ue, subscriberAddress(inet.V6, index).String())
	}
	if withFlow {
		s.Flows = []string{flowText("udp", serverAddress(p.ue.Family()), serverPort, p.uePort)}
	}
	return s
}

func flowText(protocol string, remote inet.Addr, remotePort, uePort uint16) string {
	return fmt.Sprintf("%s/%v/%d", protocol, netip.AddrPortFrom(remote.Netip(), remotePort), uePort)
}

// probe is what a test packet's payload says. All its other bytes follow from
// this, so the receiver can make the packet again and compare.
type probe struct {
	run        uint32
	subscriber uint32
	sequence   uint64
	sentAt     time.Duration
	size       uint16
	direction  gtpu.Direction
	generation uint8
}

const probeSize = 28

// put writes the packet to b, and returns it.
func (p probe) put(b []byte, who *profile, ttl uint8) []byte {
	family := who.ue.Family()
	packet := b[:max(int(p.size), family.HeaderSize()+inet.UDPHeaderSize+probeSize)]
	source, destination, sourcePort, destinationPort := serverAddress(family), who.ue, uint16(serverPort), who.uePort
	if p.direction == gtpu.Uplink {
		source, destination, sourcePort, destinationPort = destination, source, destinationPort, sourcePort
	}
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, destinationPort)
	be, payload := binary.BigEndian, udp.Payload()
	be.PutUint64(payload, uint64(p.run)<<32|uint64(p.subscriber))
	be.PutUint64(payload[8:], p.sequence)
	be.PutUint64(payload[16:], uint64(p.sentAt))
	be.PutUint32(payload[24:], uint32(p.size)<<16|uint32(p.direction)<<8|uint32(p.generation))
	for at, noise := probeSize, p.sequence^uint64(p.sentAt); at < len(payload); at += 8 {
		if noise = noise*6364136223846793005 + 1442695040888963407; at+8 <= len(payload) {
			be.PutUint64(payload[at:], noise)
		} else {
			copy(payload[at:], be.AppendUint64(make([]byte, 0, 8), noise))
		}
	}
	udp.Seal(source, destination)
	inet.PutIP(packet, source, destination, inet.ProtocolUDP, uint16(p.sequence))
	setTTL(packet, family, ttl)
	return packet
}

// ttlOffsets says where the hop limit is, by family.
var ttlOffsets = [2]int{8, 7}

func setTTL(packet []byte, family inet.Family, ttl uint8) {
	if family == inet.V6 {
		packet[7] = ttl
	} else if packet[8] != ttl {
		packet[8] = ttl
		inet.SealIPv4(packet[:packet[0]&0xf*4])
	}
}

// readProbe trusts nothing of the packet but its version.
func readProbe(packet []byte) (p probe, ok bool) {
	offset := inet.IPv4HeaderSize + inet.UDPHeaderSize
	if len(packet) > 0 && packet[0]>>4 == 6 {
		offset = inet.IPv6HeaderSize + inet.UDPHeaderSize
	}
	if len(packet) < offset+probeSize {
		return p, false
	}
	be, b := binary.BigEndian, packet[offset:]
	return probe{
		be.Uint32(b),
		be.Uint32(b[4:]),
		be.Uint64(b[8:]),
		time.Duration(be.Uint64(b[16:])),
		be.Uint16(b[24:]),
		gtpu.Direction(b[26]),
		b[27],
	}, true
}
