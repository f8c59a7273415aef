package inet

import (
	"math/bits"

	"github.com/bricks/bricks/internal/base/word"
)

// PlainIPv4 is the header that nearly all IPv4 packets have: no options, and no
// fragment. Its methods are small enough to inline, and need no bounds checks.
type PlainIPv4 [IPv4HeaderSize]byte

// IsPlain reports whether h is such a header.
func (h *PlainIPv4) IsPlain() bool {
	return word.Load(h[:])&(0xff<<56|flagMoreFragments|fragmentOffset) == 0x45<<56
}

// SumsUp reports whether the checksum is correct.
func (h *PlainIPv4) SumsUp() bool {
	sum, carry := bits.Add64(word.Load(h[:]), word.Load(h[8:]), 0)
	sum, carry = bits.Add64(sum, uint64(h.Destination()), carry)
	return (sum+carry)%0xffff == 0
}

// Length is the packet's, as the header claims it.
func (h *PlainIPv4) Length() int { return int(be.Uint16(h[2:])) }

// TTL is the hop limit.
func (h *PlainIPv4) TTL() uint8 { return h[8] }

// Protocol is that of the payload.
func (h *PlainIPv4) Protocol() uint8 { return h[9] }

// Source is the sender's address.
func (h *PlainIPv4) Source() uint32 { return be.Uint32(h[12:]) }

// Destination is the receiver's address.
func (h *PlainIPv4) Destination() uint32 { return be.Uint32(h[16:]) }

// DecrementTTL takes one from the hop limit (RFC 1624).
func (h *PlainIPv4) DecrementTTL() {
	sum := uint32(be.Uint16(h[10:])) + 0x100
	h[8]--
	be.PutUint16(h[10:], uint16(sum+(sum+1)>>16))
}

// Put writes the header of a packet of length bytes.
func (h *PlainIPv4) Put(source, destination uint32, protocol uint8, length int, id uint16) {
	first, second := 0x45<<56|uint64(length)<<32|uint64(id)<<16, DefaultTTL<<56|uint64(protocol)<<48|uint64(source)
	word.Store(h[:], first)
	word.Store(h[8:], second|(0xfffe-(first+second+uint64(destination)-1)%0xffff)<<32)
	be.PutUint32(h[16:], destination)
}

// Routable4 is Addr.Routable for an IPv4 address.
func Routable4(a uint32) bool { return a>>24-1 < 223 && a>>24 != 127 && a>>16 != 0xa9fe }
