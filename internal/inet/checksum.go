package inet

import "math/bits"

// Sum is a running Internet checksum (RFC 1071).
type Sum uint64

// Add adds b, which must start at an even offset of the summed data.
func (s Sum) Add(b []byte) Sum {
	sum, carry := uint64(s), uint64(0)
	for ; len(b) >= 32; b = b[32:] {
		sum, carry = bits.Add64(sum, be.Uint64(b), 0)
		sum, carry = bits.Add64(sum, be.Uint64(b[8:]), carry)
		sum, carry = bits.Add64(sum, be.Uint64(b[16:]), carry)
		sum, carry = bits.Add64(sum, be.Uint64(b[24:]), carry)
		sum, carry = bits.Add64(sum, 0, carry)
		sum += carry
	}
	sum = halves(sum)
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(be.Uint32(b))
	}
	for i, tail := range b {
		sum += uint64(tail) << (24 - 8*i)
	}
	return Sum(sum)
}

// Checksum is the value for the checksum field, or 0 if the summed data
// included a correct one.
func (s Sum) Checksum() uint16 {
	sum := halves(uint64(s))
	folded := uint32(sum) + uint32(sum>>32)
	if folded < uint32(sum) {
		folded++
	}
	return ^uint16((folded + bits.RotateLeft32(folded, 16)) >> 16)
}

func halves(x uint64) uint64 { return x>>32 + x&0xffffffff }

// PseudoHeader starts the checksum of a TCP, UDP or ICMPv6 message. It serves
// both families: the 0xffff of a mapped address is a zero to this arithmetic.
func PseudoHeader(source, destination Addr, protocol uint8, length int) Sum {
	return Sum(halves(source.Hi) + halves(source.Lo) + halves(destination.Hi) + halves(destination.Lo) +
		uint64(protocol) + uint64(length))
}

// PatchChecksum corrects the checksum in field for one changed word (RFC 1624).
func PatchChecksum(field []byte, old, updated uint16) {
	sum := uint32(^be.Uint16(field)) + uint32(^old) + uint32(updated)
	sum = sum>>16 + sum&0xffff
	be.PutUint16(field, ^uint16(sum+sum>>16))
}
