package session

import (
	"fmt"
	"net/netip"

	"github.com/bricks/bricks/internal/inet"
)

// A stored session holds an IP address as 4 or 16 bytes, and a framed route as an address followed by
// one byte of prefix length. This file converts to and from those forms.

// NetipAddress decodes a stored address. It returns the invalid address if raw is empty.
func NetipAddress(raw []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(raw)
	return a
}

// inetAddress decodes a stored address into the form that the forwarder uses.
func inetAddress(raw []byte) inet.Addr { return inet.AddrFrom(NetipAddress(raw)) }

// Route returns the stored form of a framed route.
func Route(prefix netip.Prefix) []byte {
	return append(prefix.Masked().Addr().AsSlice(), byte(prefix.Bits()))
}

// RoutePrefix decodes a stored framed route.
func RoutePrefix(raw []byte) netip.Prefix {
	last := len(raw) - 1
	return netip.PrefixFrom(NetipAddress(raw[:last]), int(raw[last]))
}

// ParsePrefix parses a prefix, and clears its host bits. A bare address becomes a /32 or a /128.
func ParsePrefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if a, addressErr := netip.ParseAddr(text); addressErr == nil {
		prefix, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, fmt.Errorf("%s is no address or prefix", Quote(text))
	}
	return prefix.Masked(), nil
}
