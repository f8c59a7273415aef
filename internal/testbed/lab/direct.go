package lab

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/bricks/bricks/internal/dataplane/port"
	"github.com/bricks/bricks/internal/dataplane/port/afxdp"
	"github.com/bricks/bricks/internal/inet"
)

// A direct lab is for measuring one gateway, which a router and bridges would
// outweigh. Its only node has the router's Ethernet address, and the hosts have
// the router's IP addresses:
//
//	ran ── access ── n1 ── core ── net

var errDirect = errors.New("a direct lab has no router, and no switch on its access and core links")

// edges are the hosts at the far ends of a direct lab's links.
var edges = map[Link]string{Access: "ran", Core: "net"}

func (l *Lab) cableDirectly(node end, link Link) error {
	node.mac = RouterMAC
	return l.cable(node, end{edges[link], "eth0", SimMAC, link.Prefixes(routerHost)}, MTU)
}

// openDirectWire uses AF_XDP. That costs the least of the gateway's time, and
// only with XDP does a veth take frames from a gateway that runs in XDP.
func (l *Lab) openDirectWire() (port.Driver, error) {
	config := port.Config{Queues: 1, Devices: []port.Device{{Name: "eth0", MTU: MTU}, {Name: "eth0", MTU: MTU}}}
	driver, err := afxdp.OpenWithin(config, func(id port.ID, open func() error) error { return l.In(edges[Links[id]], open) })
	if err != nil {
		return nil, err
	}
	return directWire{driver}, nil
}

type directWire struct{ port.Driver }

// Queue announces the hosts, so that no packet waits for a new node to ask for them again.
func (w directWire) Queue(index int) port.Queue {
	s := &standIn{w.Driver.Queue(index)}
	for device := range port.ID(2) {
		for _, address := range routerOn(device) {
			s.tell(device, inet.Discovery{Target: inet.AddrFrom(address), MAC: SimMAC})
		}
	}
	return s
}

func routerOn(device port.ID) []netip.Addr { return addresses(Links[device].Addresses(routerHost)...) }

// standIn does what is left of the router's work: it takes a hop off subscribers'
// packets, and answers for the hosts, whose kernels see nothing meanwhile.
type standIn struct{ port.Queue }

func (s *standIn) Send(to port.ID, frames []port.Packet) int {
	if Links[to] == Core {
		var ip inet.IP
		for _, frame := range frames {
			if packet := frame.Bytes()[inet.EthernetSize:]; ip.Parse(packet) {
				ip.DecrementTTL(packet)
			}
		}
	}
	return s.Queue.Send(to, frames)
}

func (s *standIn) Receive(from port.ID, frames []port.Packet) int {
	var ip inet.IP
	count := s.Queue.Receive(from, frames)
	for _, frame := range frames[:count] {
		ethernet, size := inet.ParseEthernet(frame.Bytes())
		switch packet := frame.Bytes()[size:]; {
		case ethernet.Type == inet.EtherTypeARP:
			if message, ok := inet.ParseARP(packet); ok {
				s.answer(from, message)
			}
		case !ip.Parse(packet):
		case ip.Protocol == inet.ProtocolICMPv6 && ip.TTL == 255:
			if message, ok := inet.ParseND(&ip, ip.ICMP(packet), ethernet.Source); ok {
				s.answer(from, message)
			}
		case Links[from] == Core:
			ip.DecrementTTL(packet)
		}
	}
	return count
}

func (s *standIn) answer(device port.ID, message inet.Discovery) {
	if message.Question && slices.Contains(routerOn(device), message.Target.Netip()) {
		s.tell(device, message.Answer(SimMAC))
	}
}

func (s *standIn) tell(device port.ID, message inet.Discovery) {
	if frame, ok := s.Allocate(); ok {
		size, to, etherType := message.Put(frame.Room())
		frame.Resize(size)
		inet.Ethernet{Destination: to, Source: SimMAC, Type: etherType}.Put(frame.Prepend(inet.EthernetSize)[:inet.EthernetSize])
		s.Queue.Send(device, []port.Packet{frame})
	}
}
