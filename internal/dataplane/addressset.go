package dataplane

import (
	"net/netip"

	"github.com/bricks/bricks/internal/inet"
)

// This file has two sets of addresses that are cheap enough to test for every packet.

// slash16Set is a set of IPv4 /16 networks, as a bitmap.
type slash16Set [1 << 16 / 64]uint64

// has reports whether the /16 of an address is in the set.
func (s *slash16Set) has(address uint32) bool { return s[address>>22]>>(address>>16%64)&1 != 0 }

// add puts the /16 of an address into the set.
func (s *slash16Set) add(address uint32) { s[address>>22] |= 1 << (address >> 16 % 64) }

// martians has the networks that must not be routed, such as loopback and multicast.
var martians = func() (s slash16Set) {
	for network := range uint32(1 << 16) {
		if !inet.Routable4(network << 16) {
			s.add(network << 16)
		}
	}
	return s
}()

// prefixSet is a short list of IPv4 and IPv6 prefixes. A bitmap in front of the list answers most IPv4 misses.
type prefixSet struct {
	bitmap   [1 << 12 / 64]uint64 // by bitOf, the /24s that may be in the set
	prefixes [2][]inet.Prefix     // by IP family
}

// bitOf returns the position of an IPv4 address in prefixSet.bitmap: the low 12 bits of its /24.
func bitOf(address uint32) uint32 { return address >> 8 % (1 << 12) }

func (s *prefixSet) add(prefix netip.Prefix) {
	base := inet.AddrFrom(prefix.Masked().Addr())
	s.prefixes[base.Family()] = append(s.prefixes[base.Family()], inet.PrefixFrom(prefix))
	if base.Is4() {
		for network := range uint32(1) << min(max(24-prefix.Bits(), 0), 12) {
			s.addToBitmap(base.Uint32() + network<<8)
		}
	}
}

// addToBitmap makes mayContain true for an IPv4 address, and does not change what the method contains reports.
func (s *prefixSet) addToBitmap(address uint32) {
	s.bitmap[bitOf(address)/64] |= 1 << (bitOf(address) % 64)
}

// mayContain tests an IPv4 address against the bitmap alone. Only the answer false is certain.
func (s *prefixSet) mayContain(address uint32) bool {
	return s.bitmap[bitOf(address)/64]>>(bitOf(address)%64)&1 != 0
}

// contains reports whether an address is in one of the prefixes.
func (s *prefixSet) contains(address inet.Addr) bool {
	if address.Is4() && !s.mayContain(address.Uint32()) {
		return false
	}
	for i := range s.prefixes[address.Family()] {
		if s.prefixes[address.Family()][i].Contains(address) {
			return true
		}
	}
	return false
}
