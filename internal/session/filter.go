package session

import "github.com/bricks/bricks/internal/inet"

// filter is a parsed SDF filter (TS 29.244, 8.2.5) with one port range at each end.
// An SDF filter that lists several ranges becomes several filters.
type filter struct {
	remote, ue   endpoint
	protocol     uint8 // 0 for any
	tos, tosMask uint8 // the ToS or traffic class must equal tos in the bits of tosMask
	families     uint8 // has bit inet.V4 and bit inet.V6 set for the families that may match
}

// endpoint is the addresses and ports that a filter accepts at one end of a flow.
type endpoint struct {
	prefix            inet.Prefix // the zero value contains every address
	lowPort, highPort uint16      // inclusive
}

// anyEndpoint accepts every address and port.
var anyEndpoint = endpoint{highPort: 0xffff}

// anyPort reports whether the endpoint accepts every port.
func (e *endpoint) anyPort() bool { return e.lowPort == 0 && e.highPort == 0xffff }

// matches reports whether an IP packet that travels in a direction matches the filter. Filters are written
// for the downlink, so source and destination are swapped for the uplink.
func (f *filter) matches(packet *Packet, direction Direction) bool {
	ip := packet.IP
	from, to := &f.remote, &f.ue
	if direction == Uplink {
		from, to = to, from
	}
	if !f.allowsFamily(ip.Family) || f.protocol != 0 && f.protocol != ip.Protocol || (ip.TOS(packet.Bytes)^f.tos)&f.tosMask != 0 {
		return false
	}
	if !from.prefix.Contains(ip.Source) || !to.prefix.Contains(ip.Destination) {
		return false
	}
	source, destination, hasPorts := ip.Ports(packet.Bytes)
	if !hasPorts { // a later fragment, or a protocol without ports
		return from.anyPort() && to.anyPort()
	}
	return from.lowPort <= source && source <= from.highPort && to.lowPort <= destination && destination <= to.highPort
}

// allowsFamily reports whether a packet of an IP family may match the filter.
func (f *filter) allowsFamily(family inet.Family) bool { return f.families>>family&1 != 0 }

// matchesAll reports whether every packet of an IP family matches the filter.
func (f *filter) matchesAll(family inet.Family) bool {
	return f.allowsFamily(family) && f.protocol == 0 && f.tosMask == 0 && f.remote == anyEndpoint && f.ue == anyEndpoint
}
