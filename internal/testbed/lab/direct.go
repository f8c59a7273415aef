package lab

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/inet"
)

// A direct lab is for measuring one gateway, where a router and bridges would take more
// CPU time than the gateway. Its only node has the router's Ethernet address, and the
// namespaces "ran" (base stations) and "net" (servers) have the router's IP addresses:
//
//	ran ── access ── n1 ── core ── net

var errDirect = errors.New("a direct lab has no router, and no switch on its access and core links")

// edgeHosts names the host at the far end of each of a direct lab's links.
var edgeHosts = map[Link]string{Access: "ran", Core: "net"}

// cableDirectly joins a node's access or core interface straight to ran or net.
func (l *Lab) cableDirectly(node vethEnd, link Link) error {
	node.mac = RouterMAC
	return l.cable(node, vethEnd{host: edgeHosts[link], device: "eth0", mac: SimMAC, addresses: link.Prefixes(routerHost)}, MTU)
}

// openDirectWire opens the simulator's two devices in a direct lab. It uses AF_XDP, which takes the least CPU time
// from the gateway. Also, a veth needs XDP to receive frames from a gateway that runs in XDP.
func (l *Lab) openDirectWire() (port.Driver, error) {
	conf := port.Config{Queues: 1, Devices: []port.Device{{Name: "eth0", MTU: MTU}, {Name: "eth0", MTU: MTU}}}
	driver, err := afxdp.OpenWithin(conf, func(id port.ID, open func() error) error { return l.In(edgeHosts[Links[id]], open) })
	if err != nil {
		return nil, err
	}
	return directWire{driver}, nil
}

// directWire is the simulator's driver in a direct lab. Its queues do the missing router's work.
type directWire struct{ port.Driver }

// Queue returns a queue, and announces the hosts' addresses on it, so that no packet
// waits while a new node resolves them.
func (w directWire) Queue(index int) port.Queue {
	s := &routerQueue{w.Driver.Queue(index)}
	for device := range port.ID(2) {
		for _, address := range routerAddresses(device) {
			s.sendDiscovery(device, inet.Discovery{Target: inet.AddrFrom(address), MAC: SimMAC})
		}
	}
	return s
}

// routerAddresses returns the router's addresses on the access (0) or core (1) link.
func routerAddresses(device port.ID) []netip.Addr {
	return mustParseAddrs(Links[device].Addresses(routerHost)...)
}

// routerQueue is a queue that does the router's work. It decrements the TTL on the core link, and
// answers ARP and neighbour solicitations for the hosts, whose kernels see no frames meanwhile.
type routerQueue struct{ port.Queue }

// Send decrements the TTL of packets for the core link, and sends the frames.
func (s *routerQueue) Send(to port.ID, frames []port.Packet) int {
	if Links[to] == Core {
		var ip inet.IP
		for _, frame := range frames {
			packet := frame.Bytes()[inet.EthernetSize:]
			if isIP := ip.Parse(packet); isIP {
				ip.DecrementTTL(packet)
			}
		}
	}
	return s.Queue.Send(to, frames)
}

// Receive returns all frames that arrived. It answers those that ask for a router's address, and decrements
// the TTL of packets from the core link.
func (s *routerQueue) Receive(from port.ID, frames []port.Packet) int {
	var ip inet.IP
	count := s.Queue.Receive(from, frames)
	for _, frame := range frames[:count] {
		ethernet, size := inet.ParseEthernet(frame.Bytes())
		packet := frame.Bytes()[size:]
		if ethernet.Type == inet.EtherTypeARP {
			if message, ok := inet.ParseARP(packet); ok {
				s.answer(from, message)
			}
			continue
		}
		switch isIP := ip.Parse(packet); {
		case !isIP:
			// The frame is not IP, so it passes unchanged.
		case ip.Protocol == inet.ProtocolICMPv6 && ip.TTL == 255: // the hop limit of neighbour discovery (RFC 4861)
			if message, ok := inet.ParseND(&ip, ip.ICMP(packet), ethernet.Source); ok {
				s.answer(from, message)
			}
		case Links[from] == Core:
			ip.DecrementTTL(packet)
		}
	}
	return count
}

// answer replies to an ARP request or a neighbour solicitation for one of the router's addresses.
func (s *routerQueue) answer(device port.ID, message inet.Discovery) {
	if message.Question && slices.Contains(routerAddresses(device), message.Target.Netip()) {
		s.sendDiscovery(device, message.Answer(SimMAC))
	}
}

// sendDiscovery sends an ARP or neighbour discovery message.
func (s *routerQueue) sendDiscovery(device port.ID, message inet.Discovery) {
	if frame, ok := s.Allocate(); ok {
		size, to, etherType := message.Put(frame.Room())
		frame.Resize(size)
		inet.Ethernet{Destination: to, Source: SimMAC, Type: etherType}.Put(frame.Prepend(inet.EthernetSize)[:inet.EthernetSize])
		s.Queue.Send(device, []port.Packet{frame})
	}
}
