package dataplane

import (
	"fmt"

	"github.com/bricks/bricks/internal/dataplane/neighbor"
	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/inet"
)

// netif is a network interface: the addresses, gateways (next-hop routers) and neighbors of one link. Each further
// network instance, which is a VLAN on the core link, has a netif too. Only its neighbors ever change.
type netif struct {
	id         port.ID
	instance   uint16 // the VLAN of a further network instance, or 0
	config     LinkConfig
	mac        inet.MAC
	linkLocal  inet.Addr       // the IPv6 link-local address
	headerSize int             // the size of the Ethernet header, with the VLAN tag if there is one
	fastHeader ethernetPattern // the Ethernet header of the frames that the fast path may take

	// These are by IP family, and zero or nil if the link has none of that family.
	address [2]inet.Addr
	network [2]inet.Prefix
	gateway [2]*neighbor.Entry

	neighbors neighbor.Table
}

func newNetif(id port.ID, config LinkConfig, mac inet.MAC) *netif {
	nif := &netif{
		id: id, config: config, mac: mac, linkLocal: mac.LinkLocal(),
		headerSize: inet.Ethernet{VLAN: config.VLAN}.Size(), fastHeader: newEthernetPattern(mac, config.VLAN),
	}
	for _, prefix := range config.Addresses {
		address := inet.AddrFrom(prefix.Addr())
		nif.address[address.Family()], nif.network[address.Family()] = address, inet.PrefixFrom(prefix)
	}
	for _, gateway := range config.Gateways {
		address := inet.AddrFrom(gateway)
		nif.gateway[address.Family()] = nif.neighbors.Pin(address)
	}
	return nif
}

// name returns the interface's name for messages to the operator.
func (nif *netif) name() string {
	if nif.instance != 0 {
		return fmt.Sprint("VLAN ", nif.instance)
	}
	return port.LinkNames[nif.id]
}

// isOnLink reports whether an address is in one of the interface's subnets, and so needs no gateway.
func (nif *netif) isOnLink(address inet.Addr) bool {
	return nif.network[address.Family()].Contains(address) && !nif.address[address.Family()].IsZero()
}

// pinNextHop returns the next hop towards an address, which is never evicted, or nil if there is no route.
func (nif *netif) pinNextHop(address inet.Addr) *neighbor.Entry {
	if nif.isOnLink(address) {
		return nif.neighbors.Pin(address)
	}
	return nif.gateway[address.Family()]
}
