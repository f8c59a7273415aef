package session

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/bricks/bricks/internal/inet"
)

// maxFilters is the most parsed filters that one session may have. Each pair of port ranges counts as a filter.
const maxFilters = 512

// protocolNumbers holds the protocol names that a flow description may use in place of numbers.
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

// appendFilters parses an SDF filter (TS 29.244, 8.2.5), and appends a filter for each pair of its port ranges.
// description is empty, or an IPFilterRule (RFC 6733, 4.3.1) as TS 29.212, 5.4.2 restricts it.
// tos has a ToS or traffic class in its upper byte, and a mask in its lower byte.
func appendFilters(filters []filter, description string, tos uint32) ([]filter, error) {
	f := filter{remote: anyEndpoint, ue: anyEndpoint, tos: uint8(tos >> 8), tosMask: uint8(tos), families: 1<<inet.V4 | 1<<inet.V6}
	if description == "" {
		return append(filters, f), nil
	}
	words := strings.Fields(description)
	if len(words) < 7 || words[0] != "permit" || words[1] != "out" && words[1] != "in" || words[3] != "from" {
		return nil, errFilterSyntax
	}
	var err error
	f.protocol, err = parseProtocol(words[2])
	if err != nil {
		return nil, err
	}
	from, to := words[4:5], words[5:]
	if to[0] != "to" { // the source address is followed by ports
		from, to = words[4:6], words[6:]
	}
	if to[0] != "to" || len(to) < 2 || len(to) > 3 {
		return nil, errFilterSyntax
	}
	remoteWords, ueWords := from, to[1:]
	if words[1] == "in" { // "out" is the downlink, and "in" the uplink
		remoteWords, ueWords = ueWords, remoteWords
	}
	var scratch [2][4]endpoint // keeps the usual filter off the heap
	remotes, remoteErr := f.appendEndpoints(scratch[0][:0], remoteWords)
	ues, ueErr := f.appendEndpoints(scratch[1][:0], ueWords)
	if err := errors.Join(remoteErr, ueErr); err != nil {
		return nil, err
	}
	if len(filters)+len(remotes)*len(ues) > maxFilters {
		return nil, fmt.Errorf("the session has more than %d filters and port ranges", maxFilters)
	}
	for _, remote := range remotes {
		for _, ue := range ues {
			f.remote, f.ue = remote, ue
			filters = append(filters, f)
		}
	}
	return filters, nil
}

// parseProtocol parses an IP protocol's name or number. "ip" gives 0, which means any protocol.
func parseProtocol(word string) (uint8, error) {
	if protocol, known := protocolNumbers[word]; known {
		return protocol, nil
	}
	number, err := strconv.ParseUint(word, 10, 8)
	if err != nil {
		return 0, fmt.Errorf("%s is no protocol", Quote(word))
	}
	return uint8(number), nil
}

// appendEndpoints parses an address and an optional list of ports, and appends an endpoint for each port range.
// It also restricts f to the address's IP family. "assigned" matches any address, since a PDR that has
// a UE address checks that address itself.
func (f *filter) appendEndpoints(endpoints []endpoint, words []string) ([]endpoint, error) {
	e := anyEndpoint
	if words[0] != "any" && words[0] != "assigned" {
		prefix, err := ParsePrefix(words[0])
		if err != nil {
			return nil, err
		}
		f.families &= 1 << inet.AddrFrom(prefix.Addr()).Family()
		if prefix.Bits() > 0 {
			e.prefix = inet.PrefixFrom(prefix)
		}
	}
	if len(words) == 1 {
		return append(endpoints, e), nil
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
		endpoints = append(endpoints, endpoint{prefix: e.prefix, lowPort: uint16(low), highPort: uint16(high)})
	}
	return endpoints, nil
}
