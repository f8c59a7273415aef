package session

import (
	"fmt"
	"net/netip"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// A key is the 128-bit value by which a packet finds its node in the global partition table, and its session in the FIB:
//
//	Hi: kind (1 byte) | network instance's VLAN, 0 for the default (2 bytes) | detail (5 bytes)
//	Lo: a TEID, an IPv4 address, the upper half of an IPv6 address, or a flow's two addresses
//
// The detail is a flow's protocol and ports, or a route's prefix length.
// Hashes of keys are stored, so this layout must not change.
const (
	kindTEID = (iota + 1) << 56
	kindUE4
	kindUE6
	kindFlow4
	kindFlow6
	kindRoute4
	kindRoute6

	kindMask      = 0xff << 56
	instanceShift = 40
)

// InInstance moves a downlink key from the default network instance to the instance with the given VLAN. So UEs in
// different network instances may have the same address.
func InInstance(key keyhash.Key, instance uint16) keyhash.Key {
	return keyhash.Key{Hi: key.Hi | uint64(instance)<<instanceShift, Lo: key.Lo}
}

// RouteKey returns the key of the framed route (a network behind a UE) that contains a and has the given prefix length.
func RouteKey(a inet.Addr, length uint8) keyhash.Key {
	if a.Is4() {
		return keyhash.Key{Hi: kindRoute4 | uint64(length), Lo: uint64(a.Uint32() &^ (^uint32(0) >> length))}
	}
	return keyhash.Key{Hi: kindRoute6 | uint64(length), Lo: a.Hi &^ (^uint64(0) >> length)}
}

// TunnelKey returns the key of the packets that arrive in a GTP-U tunnel with a local TEID.
func TunnelKey(teid uint32) keyhash.Key { return keyhash.Key{Hi: kindTEID, Lo: uint64(teid)} }

// AddressKey returns the key of downlink packets to a UE: its IPv4 address, or its IPv6 /64.
func AddressKey(ue inet.Addr) keyhash.Key {
	if ue.Is4() {
		return keyhash.Key{Hi: kindUE4, Lo: uint64(ue.Uint32())}
	}
	return keyhash.Key{Hi: kindUE6, Lo: ue.Hi}
}

// FlowKey returns the key of a downlink 5-tuple. Two IPv6 addresses do not fit in a key, so a
// keyed hash of the UE's /64 and the remote address stands for them.
func FlowKey(hasher *keyhash.Hasher, protocol uint8, remote, ue inet.Addr, remotePort, uePort uint16) keyhash.Key {
	tuple := uint64(protocol)<<32 | uint64(remotePort)<<16 | uint64(uePort)
	if ue.Is4() {
		return keyhash.Key{Hi: kindFlow4 | tuple, Lo: uint64(remote.Uint32())<<32 | uint64(ue.Uint32())}
	}
	digest := hasher.Sum(keyhash.Key(remote))
	return keyhash.Key{Hi: kindFlow6 | tuple, Lo: hasher.Sum(keyhash.Key{Hi: digest.Hi ^ ue.Hi, Lo: digest.Lo}).Lo}
}

// AddressIn returns the lowest address that a UE address key or a route key covers. For any other key, ok is false.
func AddressIn(key keyhash.Key) (a inet.Addr, ok bool) {
	switch key.Hi & kindMask {
	case kindUE4, kindRoute4:
		return inet.Addr4(uint32(key.Lo)), true
	case kindUE6, kindRoute6:
		return inet.Addr{Hi: key.Lo}, true
	}
	return a, false
}

// Describe returns a key as text for messages, such as "uplink TEID 7".
func Describe(key keyhash.Key) string {
	switch key.Hi & kindMask {
	case kindTEID:
		return fmt.Sprintf("uplink TEID %d", key.Lo)
	case kindUE4:
		return fmt.Sprintf("address %v", inet.Addr4(uint32(key.Lo)))
	case kindUE6:
		return fmt.Sprintf("prefix %v", netip.PrefixFrom(inet.Addr{Hi: key.Lo}.Netip(), 64))
	case kindRoute4:
		return fmt.Sprintf("route %v/%d", inet.Addr4(uint32(key.Lo)), uint8(key.Hi))
	case kindRoute6:
		return fmt.Sprintf("route %v/%d", inet.Addr{Hi: key.Lo}, uint8(key.Hi))
	default:
		return fmt.Sprintf("flow from port %d to port %d", uint16(key.Hi>>16), uint16(key.Hi))
	}
}
