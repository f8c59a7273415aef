package inet

import (
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// Addr is an IPv6 address or an IPv4-mapped one (RFC 4291, 2.5.5.2), as its high and low 64 bits.
// Unlike netip.Addr it holds no pointer, so it can live in a table outside the
// Go heap. The zero value means "no address".
type Addr struct{ Hi, Lo uint64 }

const ipv4MappedPrefix = 0xffff << 32

// Addr4 returns the IPv4 address a.
func Addr4(a uint32) Addr { return Addr{Lo: ipv4MappedPrefix | uint64(a)} }

// Addr6 reads an IPv6 address from the start of b.
func Addr6(b []byte) Addr { return Addr{be.Uint64(b), be.Uint64(b[8:])} }

// AddrFrom converts a netip.Addr. An invalid address gives the zero Addr.
func AddrFrom(a netip.Addr) Addr {
	b := a.As16()
	return Addr6(b[:])
}

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 && a.Lo>>32 == 0xffff }

// IsZero reports whether a is the zero value, which is also the unspecified IPv6 address.
func (a Addr) IsZero() bool { return a.Hi|a.Lo == 0 }

// Uint32 returns an IPv4 address as a number.
func (a Addr) Uint32() uint32 { return uint32(a.Lo) }

// UEPrefix returns the part of a that identifies a UE: all of an IPv4 address, or the /64 of an IPv6 address.
func (a Addr) UEPrefix() Addr {
	if !a.Is4() {
		a.Lo = 0
	}
	return a
}

// Put6 writes a to b in its 16-byte IPv6 form.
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
	return a.Hi != 0 && a.Hi>>56 != 0xff && a.Hi>>54 != 0xfe80>>6 // not ::/64, ff00::/8 or fe80::/10
}

// Prefix is an IP prefix of either family. Like Addr, it holds no pointer.
type Prefix struct{ base, mask Addr }

// PrefixFrom converts a valid netip.Prefix.
func PrefixFrom(p netip.Prefix) Prefix {
	bits := p.Bits() + 128 - p.Addr().BitLen()
	mask := Addr{^(^uint64(0) >> bits), ^(^uint64(0) >> max(bits-64, 0))}
	return Prefix{AddrFrom(p.Masked().Addr()), mask}
}

// Contains reports whether a is in the prefix.
func (p *Prefix) Contains(a Addr) bool {
	return (a.Hi&p.mask.Hi^p.base.Hi)|(a.Lo&p.mask.Lo^p.base.Lo) == 0
}

// Base returns the first address of the prefix.
func (p *Prefix) Base() Addr { return p.base }

// IPv4 returns the first address and the mask of an IPv4 prefix.
func (p *Prefix) IPv4() (base, mask uint32) { return p.base.Uint32(), p.mask.Uint32() }

// Family is an IP version. It serves as the index of arrays that have one element for each version.
type Family uint8

// The two families.
const (
	V4 Family = iota
	V6
)

// Family returns the IP version of a.
func (a Addr) Family() Family {
	if a.Is4() {
		return V4
	}
	return V6
}

// HeaderSize returns the size of the family's IP header without options or extension headers.
func (f Family) HeaderSize() int { return IPv4HeaderSize + int(f)*(IPv6HeaderSize-IPv4HeaderSize) }

// EtherType returns the EtherType of the family's packets.
func (f Family) EtherType() uint16 {
	if f == V4 {
		return EtherTypeIPv4
	}
	return EtherTypeIPv6
}

// Routable4 is Addr.Routable for an IPv4 address. It refuses 0/8, 127/8, 169.254/16 and everything from 224/8 up.
func Routable4(a uint32) bool { return a>>24-1 < 223 && a>>24 != 127 && a>>16 != 0xa9fe }
