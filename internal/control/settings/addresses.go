package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/internal/inet"
	"github.com/bricks/bricks/ribpartition/ribpb"
)

// ParseAddresses parses at most one IPv4 and one IPv6 unicast address.
func ParseAddresses(texts []string) (addresses []netip.Addr, err error) {
	for _, text := range texts {
		a, err := netip.ParseAddr(text)
		switch {
		case err != nil || a.Is4In6() || a.Zone() != "":
			return nil, fmt.Errorf("%.64q is not an IP address", text)
		case !inet.AddrFrom(a).Routable() && !a.IsLinkLocalUnicast():
			return nil, fmt.Errorf("%v is not a unicast address", a)
		case slices.ContainsFunc(addresses, func(other netip.Addr) bool { return other.Is4() == a.Is4() }):
			return nil, errors.New("give at most one IPv4 and one IPv6 address")
		}
		addresses = append(addresses, a)
	}
	return addresses, nil
}

// LinkAddresses returns the addresses in a node's profile: those on its access link, its core link and
// its interconnect, in that order.
func LinkAddresses(p *ribpb.Profile) (byLink [3][]netip.Addr) {
	for link, texts := range [...][]string{p.GetAccessAddresses(), p.GetCoreAddresses(), p.GetInterconnectAddresses()} {
		byLink[link], _ = ParseAddresses(texts) // the node checked them before it published its profile
	}
	return byLink
}
