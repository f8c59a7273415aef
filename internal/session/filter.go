package session

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/bricks/bricks/internal/inet"
)

// maxFilters is the most in one session, where each pair of port ranges counts as one.
const maxFilters = 512

// filter is one case of an SDF filter.
type filter struct {
	remote, ue   end
	protocol     uint8 // 0 for any
	tos, tosMask uint8
	families     uint8 // a bitmap
}

type end struct {
	prefix    inet.Prefix // the zero value holds every address
	low, high uint16
}

var anyEnd = end{high: 0xffff}

func (e *end) anyPort() bool { return e.low == 0 && e.high == 0xffff }

func (f *filter) passes(packet *Packet, way Direction) bool {
	ip, from, to := packet.IP, &f.remote, &f.ue
	if way == Uplink {
		from, to = to, from
	}
	if !f.admits(ip.Family) || f.protocol != 0 && f.protocol != ip.Protocol || (ip.TOS(packet.Bytes)^f.tos)&f.tosMask != 0 {
		return false
	}
	if !from.prefix.Contains(ip.Source) || !to.prefix.Contains(ip.Destination) {
		return false
	}
	source, destination, shown := ip.Ports(packet.Bytes)
	if !shown {
		return from.anyPort() && to.anyPort()
	}
	return from.low <= source && source <= from.high && to.low <= destination && destination <= to.high
}

func (f *filter) admits(family inet.Family) bool { return f.families>>family&1 != 0 }

// covers reports whether every packet of a family passes.
func (f *filter) covers(family inet.Family) bool {
	return f.admits(family) && f.protocol == 0 && f.tosMask == 0 && f.remote == anyEnd && f.ue == anyEnd
}

var protocolNumbers = map[string]uint8{
	"ip":     0,
	"icmp":   inet.ProtocolICMP,
	"tcp":    inet.ProtocolTCP,
	"udp":    inet.ProtocolUDP,
	"esp":    50,
	"icmpv6": inet.ProtocolICMPv6,
	"sctp":   132,
}

var errFilterSyntax = errors.New("it is not `permit out PROTOCOL from ADDRESS [PORTS] to ADDRESS [PORTS]`")

// appendFilters reads an IPFilterRule as TS 29.212 restricts it.
func appendFilters(filters []filter, description string, tos uint32) ([]filter, error) {
	f := filter{remote: anyEnd, ue: anyEnd, tos: uint8(tos >> 8), tosMask: uint8(tos), families: 1<<inet.V4 | 1<<inet.V6}
	if description == "" {
		return append(filters, f), nil
	}
	words := strings.Fields(description)
	if len(words) < 7 || words[0] != "permit" || words[1] != "out" && words[1] != "in" || words[3] != "from" {
		return nil, errFilterSyntax
	}
	var known bool
	if f.protocol, known = protocolNumbers[words[2]]; !known {
		number, err := strconv.ParseUint(words[2], 10, 8)
		if err != nil {
			return nil, fmt.Errorf("%s is no protocol", Quote(words[2]))
		}
		f.protocol = uint8(number)
	}
	from, to := words[4:5], words[5:]
	if to[0] != "to" {
		from, to = words[4:6], words[6:]
	}
	if to[0] != "to" || len(to) < 2 || len(to) > 3 {
		return nil, errFilterSyntax
	}
	if to = to[1:]; words[1] == "in" {
		from, to = to, from
	}
	var room [2][4]end
	remotes, remoteErr := f.appendEnds(room[0][:0], from)
	ues, ueErr := f.appendEnds(room[1][:0], to)
	if err := errors.Join(remoteErr, ueErr); err != nil {
		return nil, err
	}
	if len(filters)+len(remotes)*len(ues) > maxFilters {
		return nil, fmt.Errorf("the session has more than %d filters and port ranges", maxFilters)
	}
	for _, f.remote = range remotes {
		for _, f.ue = range ues {
			filters = append(filters, f)
		}
	}
	return filters, nil
}

// appendEnds reads an address and its ports, and limits f to the address's family.
// "assigned" is any address: the rule checks the subscriber's itself, where it has one.
func (f *filter) appendEnds(ends []end, words []string) ([]end, error) {
	e := anyEnd
	if words[0] != "any" && words[0] != "assigned" {
		prefix, err := ParsePrefix(words[0])
		if err != nil {
			return nil, err
		}
		if f.families &= 1 << inet.AddrFrom(prefix.Addr()).Family(); prefix.Bits() > 0 {
			e.prefix = inet.PrefixFrom(prefix)
		}
	}
	if len(words) == 1 {
		return append(ends, e), nil
	}
	for ports := range strings.SplitSeq(words[1], ",") {
		first, last, isRange := strings.Cut(ports, "-")
		if !isRange {
			last = first
		}
		low, lowErr := strconv.ParseUint(first, 10, 16)
		high, highErr := strconv.ParseUint(last, 10, 16)
		if lowErr != nil || highErr != nil || low > high {
			return nil, fmt.Errorf("%s is no port or range of ports", Quote(ports))
		}
		ends = append(ends, end{e.prefix, uint16(low), uint16(high)})
	}
	return ends, nil
}

// ParsePrefix reads a prefix, or an address as the prefix of itself alone.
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
