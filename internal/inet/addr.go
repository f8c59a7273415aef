// Package inet reads and writes Ethernet, IP and the protocols around them, in
// place and without allocating.
//
// A header is a named byte slice. Its Parse function checks lengths once; the
// accessors rely on that check.
package inet

import (
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// Addr is an IPv6 or IPv4-mapped address. Unlike netip.Addr it holds no
// pointer, so it can live in a table. The zero value is no address.
type Addr struct{ Hi, Lo uint64 }

const mapped = 0xffff << 32

// Addr4 returns the IPv4 address a.
func Addr4(a uint32) Addr { return Addr{Lo: mapped | uint64(a)} }

// Addr6 reads an IPv6 address from the start of b.
func Addr6(b []byte) Addr { return Addr{be.Uint64(b), be.Uint64(b[8:])} }

// AddrFrom converts a netip.Addr. An invalid one gives the zero Addr.
func AddrFrom(a netip.Addr) Addr {
	b := a.As16()
	return Addr6(b[:])
}

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 && a.Lo>>32 == 0xffff }

// IsZero reports whether a is no address, or the unspecified IPv6 one.
func (a Addr) IsZero() bool { return a.Hi|a.Lo == 0 }

// Uint32 returns an IPv4 address as a number.
func (a Addr) Uint32() uint32 { return uint32(a.Lo) }

// Device is what all of one subscriber's addresses have in common: for IPv6, the /64.
func (a Addr) Device() Addr {
	if !a.Is4() {
		a.Lo = 0
	}
	return a
}

// Put6 writes 16 bytes to b.
func (a Addr) Put6(b []byte) {
	be.PutUint64(b, a.Hi)
	be.PutUint64(b[8:], a.Lo)
}

// Netip converts a to a netip.Addr.
func (a Addr) Netip() netip.Addr {
	var b [16]byte
	a.Put6(b[:])
	return netip.AddrFrom16(b).Unmap()
}

func (a Addr) String() string { return a.Netip().String() }

// Routable reports whether a router may forward a packet from or to a: it is
// not unspecified, loopback, link-local, multicast or reserved.
func (a Addr) Routable() bool {
	if a.Is4() {
		return Routable4(a.Uint32())
	}
	return a.Hi != 0 && a.Hi>>56 != 0xff && a.Hi>>54 != 0xfe80>>6
}

// Prefix is a range of addresses of one family.
type Prefix struct{ base, mask Addr }

// PrefixFrom converts a valid netip.Prefix.
func PrefixFrom(p netip.Prefix) Prefix {
	bits := p.Bits() + 128 - p.Addr().BitLen()
	mask := Addr{^(^uint64(0) >> bits), ^(^uint64(0) >> max(bits-64, 0))}
	return Prefix{AddrFrom(p.Masked().Addr()), mask}
}

// Contains reports whether a is in the range.
func (p *Prefix) Contains(a Addr) bool {
	return (a.Hi&p.mask.Hi^p.base.Hi)|(a.Lo&p.mask.Lo^p.base.Lo) == 0
}

// Base is the first address of the range.
func (p *Prefix) Base() Addr { return p.base }

// IPv4 returns the first address and the mask of an IPv4 range.
func (p *Prefix) IPv4() (base, mask uint32) { return p.base.Uint32(), p.mask.Uint32() }

// Family indexes things that exist once for IPv4 and once for IPv6.
type Family uint8

// The two families.
const (
	V4 Family = iota
	V6
)

// Family is the family of a.
func (a Addr) Family() Family {
	if a.Is4() {
		return V4
	}
	return V6
}

// HeaderSize is the size of an IP header without options.
func (f Family) HeaderSize() int { return IPv4HeaderSize + int(f)*(IPv6HeaderSize-IPv4HeaderSize) }

// EtherType is the family's Ethernet type.
func (f Family) EtherType() uint16 {
	if f == V4 {
		return EtherTypeIPv4
	}
	return EtherTypeIPv6
}
