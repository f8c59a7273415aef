package session

import (
	"fmt"
	"net/netip"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/keyhash"
)

// A key's first word is its kind (1 byte), its network instance (2 bytes, 0 for
// the default) and a flow's protocol and ports (5 bytes). Hashes of keys are
// stored, so this layout may not change.
const (
	kindTEID = (iota + 1) << 56
	kindUE4
	kindUE6
	kindFlow4
	kindFlow6
)

// TunnelKey is the key of uplink packets.
func TunnelKey(teid uint32) keyhash.Key { return keyhash.Key{Hi: kindTEID, Lo: uint64(teid)} }

// AddressKey is the key of downlink packets: an IPv4 address or an IPv6 /64.
func AddressKey(ue inet.Addr) keyhash.Key {
	if ue.Is4() {
		return keyhash.Key{Hi: kindUE4, Lo: uint64(ue.Uint32())}
	}
	return keyhash.Key{Hi: kindUE6, Lo: ue.Hi}
}

// FlowKey is the key of a downlink 5-tuple. Two IPv6 addresses do not fit, so a
// secret digest of the subscriber's /64 and the remote address stands for them.
func FlowKey(hasher *keyhash.Hasher, protocol uint8, remote, ue inet.Addr, remotePort, uePort uint16) keyhash.Key {
	tuple := uint64(protocol)<<32 | uint64(remotePort)<<16 | uint64(uePort)
	if ue.Is4() {
		return keyhash.Key{Hi: kindFlow4 | tuple, Lo: uint64(remote.Uint32())<<32 | uint64(ue.Uint32())}
	}
	digest := hasher.Sum(keyhash.Key(remote))
	return keyhash.Key{Hi: kindFlow6 | tuple, Lo: hasher.Sum(keyhash.Key{Hi: digest.Hi ^ ue.Hi, Lo: digest.Lo}).Lo}
}

// Describe names a key for people.
func Describe(key keyhash.Key) string {
	switch key.Hi &^ (1<<56 - 1) {
	case kindTEID:
		return fmt.Sprintf("uplink TEID %d", key.Lo)
	case kindUE4:
		return fmt.Sprintf("address %v", inet.Addr4(uint32(key.Lo)))
	case kindUE6:
		return fmt.Sprintf("prefix %v", netip.PrefixFrom(inet.Addr{Hi: key.Lo}.Netip(), 64))
	default:
		return fmt.Sprintf("flow from port %d to port %d", uint16(key.Hi>>16), uint16(key.Hi))
	}
}
