package sim

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/bricks/bricks/internal/inet"
)

// flow is a packet as a filter sees it, whichever way it goes.
type flow struct {
	protocol   uint8
	remote, ue flowEnd
}

type flowEnd struct {
	address inet.Addr
	port    int // -1 if there is none
}

func flowOf(packet []byte, ip *inet.IP, uplink bool) flow {
	from, to := flowEnd{ip.Source, -1}, flowEnd{ip.Destination, -1}
	if source, destination, hasPorts := ip.Ports(packet); hasPorts {
		from.port, to.port = int(source), int(destination)
	}
	if uplink {
		from, to = to, from
	}
	return flow{ip.Protocol, from, to}
}

var protocolNames = map[string]uint8{"icmp": inet.ProtocolICMP, "tcp": inet.ProtocolTCP, "udp": inet.ProtocolUDP}

// matches takes "permit out PROTOCOL from REMOTE [PORTS] to UE [PORTS]". Anything else matches nothing.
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

func (e flowEnd) matches(words []string) bool {
	return (len(words) == 1 || len(words) == 2 && e.inPorts(words[1])) && e.inNetwork(words[0])
}

func (e flowEnd) inNetwork(text string) bool {
	prefix, _ := netip.ParsePrefix(text)
	host, _ := netip.ParseAddr(text)
	return text == "any" || text == "assigned" || prefix.Contains(e.address.Netip()) || host == e.address.Netip()
}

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
