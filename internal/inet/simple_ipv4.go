package inet

import (
	"math/bits"

	"github.com/bricks/bricks/internal/base/word"
)

// SimpleIPv4 is the header of an IPv4 packet that has no options and is not a fragment, which is true of nearly
// all packets. The forwarder's fast path uses it: its methods are small enough to inline, and need no bounds checks.
type SimpleIPv4 [IPv4HeaderSize]byte

// IsSimple reports whether h really is IPv4, has no options, and is not a fragment.
func (h *SimpleIPv4) IsSimple() bool {
	return word.Load(h[:])&(0xff<<56|flagMoreFragments|fragmentOffsetMask) == 0x45<<56
}

// ChecksumOK reports whether the header checksum is correct.
func (h *SimpleIPv4) ChecksumOK() bool {
	sum, carry := bits.Add64(word.Load(h[:]), word.Load(h[8:]), 0)
	sum, carry = bits.Add64(sum, uint64(h.Destination()), carry)
	return (sum+carry)%0xffff == 0
}

// Length returns the Total Length field, which may disagree with the packet's real size.
func (h *SimpleIPv4) Length() int { return int(be.Uint16(h[2:])) }

// TTL returns the Time to Live field.
func (h *SimpleIPv4) TTL() uint8 { return h[8] }

// Protocol returns the protocol number of the payload.
func (h *SimpleIPv4) Protocol() uint8 { return h[9] }

// Source returns the source address.
func (h *SimpleIPv4) Source() uint32 { return be.Uint32(h[12:]) }

// Destination returns the destination address.
func (h *SimpleIPv4) Destination() uint32 { return be.Uint32(h[16:]) }

// DecrementTTL subtracts one from the TTL, and updates the checksum incrementally (RFC 1624).
func (h *SimpleIPv4) DecrementTTL() {
	sum := uint32(be.Uint16(h[10:])) + 0x100
	h[8]--
	be.PutUint16(h[10:], uint16(sum+(sum+1)>>16))
}

// Put writes the header, with its checksum, for a packet of length bytes in all.
func (h *SimpleIPv4) Put(source, destination uint32, protocol uint8, length int, id uint16) {
	first, second := 0x45<<56|uint64(length)<<32|uint64(id)<<16, DefaultTTL<<56|uint64(protocol)<<48|uint64(source)
	word.Store(h[:], first)
	// The remainder modulo 0xffff is the one's complement sum of the header's 16-bit words.
	word.Store(h[8:], second|(0xfffe-(first+second+uint64(destination)-1)%0xffff)<<32)
	be.PutUint32(h[16:], destination)
}
