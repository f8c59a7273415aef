package sim

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/internal/inet"
)

// flow is a packet's 5-tuple as an SDF filter sees it, which is the same in both directions.
type flow struct {
	protocol   uint8
	remote, ue flowEnd
}

// flowEnd is the address and port of one side of a flow.
type flowEnd struct {
	address inet.Addr
	port    int // -1 if there is none
}

// flowOf returns a packet's flow. The UE is the source of an uplink packet, and the destination of a downlink packet.
func flowOf(packet []byte, ip *inet.IP, uplink bool) flow {
	from, to := flowEnd{ip.Source, -1}, flowEnd{ip.Destination, -1}
	if source, destination, hasPorts := ip.Ports(packet); hasPorts {
		from.port, to.port = int(source), int(destination)
	}
	if uplink {
		from, to = to, from
	}
	return flow{protocol: ip.Protocol, remote: from, ue: to}
}

var protocolNames = map[string]uint8{"icmp": inet.ProtocolICMP, "tcp": inet.ProtocolTCP, "udp": inet.ProtocolUDP}

// matches reports whether the flow matches an SDF filter's Flow Description (TS 29.244 clause 8.2.5) of the
// form "permit out PROTOCOL from REMOTE [PORTS] to UE [PORTS]". Any other text matches nothing.
func (f flow) matches(description string) bool {
	words := strings.Fields(description)
	to := slices.Index(words, "to")
	if to < 5 || words[0] != "permit" || words[1] != "out" || words[3] != "from" {
		return false
	}
	protocol, named := protocolNames[words[2]]
	return (words[2] == "ip" || words[2] == strconv.Itoa(int(f.protocol)) || named && protocol == f.protocol) &&
		f.remote.matches(words[4:to]) && f.ue.matches(words[to+1:])
}

// matches reports whether the end matches the words "ADDRESS [PORTS]".
func (e flowEnd) matches(words []string) bool {
	return (len(words) == 1 || len(words) == 2 && e.inPorts(words[1])) && e.inNetwork(words[0])
}

// inNetwork reports whether the address matches a prefix, a host, "any" or "assigned".
func (e flowEnd) inNetwork(text string) bool {
	prefix, _ := netip.ParsePrefix(text)
	host, _ := netip.ParseAddr(text)
	return text == "any" || text == "assigned" || prefix.Contains(e.address.Netip()) || host == e.address.Netip()
}

// inPorts reports whether the port is in a list such as "80,3000-4000".
func (e flowEnd) inPorts(ranges string) bool {
	for text := range strings.SplitSeq(ranges, ",") {
		first, last, isRange := strings.Cut(text, "-")
		if !isRange {
			last = first
		}
		low, lowErr := strconv.Atoi(first)
		high, highErr := strconv.Atoi(last)
		if lowErr == nil && highErr == nil && low <= e.port && e.port <= high {
			return true
		}
	}
	return false
}
