package inet

import "math/bits"

// Sum is a running Internet checksum (RFC 1071).
type Sum uint64

// Add returns the sum with b added. b must start at an even offset of the summed data.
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
	sum = addHalves(sum)
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(be.Uint32(b))
	}
	for i, tail := range b {
		sum += uint64(tail) << (24 - 8*i)
	}
	return Sum(sum)
}

// Checksum folds the sum into the value for a checksum field. The result is 0 if the
// summed data included a correct checksum.
func (s Sum) Checksum() uint16 {
	sum := addHalves(uint64(s))
	folded := uint32(sum) + uint32(sum>>32)
	if folded < uint32(sum) {
		folded++
	}
	return ^uint16((folded + bits.RotateLeft32(folded, 16)) >> 16)
}

// addHalves adds the two 32-bit halves of x. That keeps its one's complement sum, and leaves room for carries.
func addHalves(x uint64) uint64 { return x>>32 + x&0xffffffff }

// PseudoHeader returns the sum of the pseudo-header of a TCP, UDP or ICMPv6 message (RFC 768; RFC 8200, 8.1).
// It serves both families: the 0xffff of an IPv4-mapped address is a zero in one's complement arithmetic.
func PseudoHeader(source, destination Addr, protocol uint8, length int) Sum {
	return Sum(addHalves(source.Hi) + addHalves(source.Lo) + addHalves(destination.Hi) + addHalves(destination.Lo) +
		uint64(protocol) + uint64(length))
}

// PatchChecksum corrects the checksum at the start of field after one 16-bit word of the
// summed data has changed from old to updated (RFC 1624, 3).
func PatchChecksum(field []byte, old, updated uint16) {
	sum := uint32(^be.Uint16(field)) + uint32(^old) + uint32(updated)
	sum = sum>>16 + sum&0xffff
	be.PutUint16(field, ^uint16(sum+sum>>16))
}
