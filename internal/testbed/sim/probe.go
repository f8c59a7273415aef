package sim

import (
	"encoding/binary"
	"time"

	"github.com/bricks/bricks/gtpu"
	"github.com/bricks/bricks/internal/inet"
)

// probe is the header of a test packet's UDP payload. All other bytes of the packet follow from the
// probe and the subscriber's profile, so the receiver can build the packet again and compare.
type probe struct {
	runID      uint32 // tells the packets of one Traffic from those of another
	subscriber uint32 // the index in the Load
	sequence   uint64
	sentAt     time.Duration // since the Traffic began
	size       uint16        // of the IP packet, unless the headers and the probe need more
	direction  gtpu.Direction
	generation uint8 // how often the subscriber's session had been replaced when the packet was sent
}

// probeSize is the size of an encoded probe, in bytes.
const probeSize = 28

// put writes the probe's IP packet to b, and returns the packet. Pseudo-random bytes fill the payload.
func (p probe) put(b []byte, profile *ueProfile, ttl uint8) []byte {
	family := profile.ue.Family()
	packet := b[:max(int(p.size), family.HeaderSize()+inet.UDPHeaderSize+probeSize)]
	source, destination, sourcePort, destinationPort := serverAddress(family), profile.ue, uint16(serverPort), profile.uePort
	if p.direction == gtpu.Uplink {
		source, destination, sourcePort, destinationPort = destination, source, destinationPort, sourcePort
	}
	udp := inet.PutUDP(packet[family.HeaderSize():], sourcePort, destinationPort)
	be, payload := binary.BigEndian, udp.Payload()
	be.PutUint64(payload, uint64(p.runID)<<32|uint64(p.subscriber))
	be.PutUint64(payload[8:], p.sequence)
	be.PutUint64(payload[16:], uint64(p.sentAt))
	be.PutUint32(payload[24:], uint32(p.size)<<16|uint32(p.direction)<<8|uint32(p.generation))
	for at, noise := probeSize, p.sequence^uint64(p.sentAt); at < len(payload); at += 8 {
		noise = noise*6364136223846793005 + 1442695040888963407 // Knuth's linear congruential generator for MMIX
		if at+8 <= len(payload) {
			be.PutUint64(payload[at:], noise)
		} else {
			copy(payload[at:], be.AppendUint64(make([]byte, 0, 8), noise))
		}
	}
	udp.SetChecksum(source, destination)
	inet.PutIP(packet, source, destination, inet.ProtocolUDP, uint16(p.sequence))
	setTTL(packet, family, ttl)
	return packet
}

// ttlOffsets holds the offset of the TTL or hop limit in an IP header, by family.
var ttlOffsets = [2]int{8, 7}

// setTTL sets the TTL or hop limit of a packet, and keeps an IPv4 header checksum correct.
func setTTL(packet []byte, family inet.Family, ttl uint8) {
	if family == inet.V6 {
		packet[7] = ttl
	} else if packet[8] != ttl {
		packet[8] = ttl
		inet.SetIPv4Checksum(packet[:packet[0]&0xf*4])
	}
}

// readProbe decodes the probe in an IP packet. It relies on no header field but the IP version,
// so it also finds the probe in a damaged packet.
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
		runID:      be.Uint32(b),
		subscriber: be.Uint32(b[4:]),
		sequence:   be.Uint64(b[8:]),
		sentAt:     time.Duration(be.Uint64(b[16:])),
		size:       be.Uint16(b[24:]),
		direction:  gtpu.Direction(b[26]),
		generation: b[27],
	}, true
}
